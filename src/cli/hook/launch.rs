//! Starts `serve-reviewers` from a hook, in such a way that it outlives the hook.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::path::Path;
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::cli::Result;
use crate::config::{Config, Sources, own_program};
use crate::gate::Gate;
use crate::system::private_files;

pub const TURNS: &str = "reviewers";
const LOG: &str = "reviewers.log";
const LARGEST_LOG: u64 = 1 << 20;

/// What it prints once it has started: what links start with, or why it cannot serve.
pub type Greeting = std::result::Result<Option<String>, String>;

/// One process serves each version of the settings, so that a new channel needs no restart. `None` if one does.
pub fn take_turn(config: &Config) -> Result<Option<File>> {
    let folder = config.state_dir.join(TURNS);
    private_files::create_folder(&folder)?;
    let lock = private_files::open(&folder.join(config.stamp.short()))?;
    Ok(lock.try_lock().is_ok().then_some(lock))
}

/// Starts it if it has gone.
pub async fn keep_running(gate: &Gate, config: &Config) -> Result {
    if take_turn(config)?.is_some() { start(gate, config).await } else { Ok(()) }
}

/// Returns once links open, and tells the gate where they lead.
pub async fn start(gate: &Gate, config: &Config) -> Result {
    #[cfg(unix)]
    let line = launch(config).await?;
    #[cfg(windows)]
    let line = launch_apart(config).await?;
    let greeting = serde_json::from_str::<Greeting>(&line)
        .unwrap_or_else(|_| Err(format!("see {LOG} in the state folder")));
    gate.links.set_base_url(greeting.map_err(|cause| format!("reviewers cannot be reached: {cause}"))?);
    Ok(())
}

fn arguments(sources: &Sources) -> Vec<&OsStr> {
    let runtime = sources.runtime.iter().flat_map(|file| ["--runtime".as_ref(), file.as_os_str()]);
    ["--config".as_ref(), sources.config.as_os_str()]
        .into_iter()
        .chain(runtime)
        .chain(["serve-reviewers".as_ref()])
        .collect()
}

/// Returns its greeting.
async fn launch(config: &Config) -> Result<String> {
    let mut log = private_files::open(&config.state_dir.join(LOG))?;
    if log.seek(SeekFrom::End(0))? > LARGEST_LOG {
        log.set_len(0)?;
    }
    log = File::options().append(true).open(config.state_dir.join(LOG))?;
    let mut command = tokio::process::Command::new(own_program::path()?);
    // The client waits for every holder of the hook's streams, and ends the hook's process group.
    command.args(arguments(&config.sources)).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log);
    #[cfg(unix)]
    command.process_group(0);
    #[cfg(windows)]
    command.creation_flags(winsafe::co::CREATE::NO_WINDOW.raw());
    let mut line = String::new();
    if let Some(output) = command.spawn()?.stdout {
        BufReader::new(output).read_line(&mut line).await?;
    }
    Ok(line)
}

/// On Windows a child that is given any stream holds the hook's streams too. So a process that is given none
/// starts it, and leaves the greeting in a file.
#[cfg(windows)]
async fn launch_apart(config: &Config) -> Result<String> {
    use winsafe::co::CREATE;

    let (program, file) =
        (own_program::path()?, private_files::draft_in(&config.state_dir)?.into_temp_path());
    let words = [program.as_os_str()].into_iter().chain(arguments(&config.sources));
    // No file's name holds a quote.
    let words =
        words.chain(["--greet-in".as_ref(), file.as_os_str()]).map(|word| format!("\"{}\"", word.display()));
    let line = words.collect::<Vec<_>>().join(" ");
    let run = move || {
        let (flags, mut startup) = (CREATE::DETACHED_PROCESS, winsafe::STARTUPINFO::default());
        let process = winsafe::CreateProcess(
            program.to_str(),
            Some(&line),
            None,
            None,
            false,
            flags,
            &[],
            None,
            &mut startup,
        )?;
        process.hProcess.WaitForSingleObject(None)
    };
    crate::spawn::blocking(run).await?.map_err(|error| error.to_string())?;
    Ok(std::fs::read_to_string(&file)?)
}

/// The other side of `launch_apart`.
pub async fn launch_and_write_greeting(sources: &Sources, file: &Path) -> Result {
    Ok(std::fs::write(file, launch(&Config::load(sources)?).await?)?)
}
