//! The process that serves the pages and the channels for hooks. A hook may answer at once, or the moment that a
//! reviewer decides, and the link must open after that too. So this outlives it, until no hook's action is open.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::action::Digest;
use crate::cli::{Result, background, logging, output};
use crate::config::{Config, Sources, own_program, private_files};
use crate::gate::Gate;
use crate::spawn;
use crate::web::{Port, Web};

const TURNS: &str = "reviewers";
const LOG: &str = "reviewers.log";
const LARGEST_LOG: u64 = 1 << 20;

/// It stays this many seconds longer, for the page after a decision and for the channels' news of it.
const LINGER: u32 = 10;

/// What it prints once it has started: what links start with, or why it cannot serve.
type Greeting = std::result::Result<Option<String>, String>;

/// One process serves each version of the settings, so that a new channel needs no restart. `None` if one does.
fn take_turn(config: &Config) -> Result<Option<File>> {
    let folder = config.state_dir.join(TURNS);
    private_files::create_folder(&folder)?;
    let lock = private_files::open(&folder.join(config.stamp.short()))?;
    Ok(lock.try_lock().is_ok().then_some(lock))
}

/// Starts it if it has gone.
pub async fn keep_running(gate: &Gate, config: &Config) -> Result {
    if take_turn(config)?.is_some() { start(gate, config).await } else { Ok(()) }
}

/// Returns once links open, and makes the gate's true.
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
    spawn::blocking(run).await?.map_err(|error| error.to_string())?;
    Ok(std::fs::read_to_string(&file)?)
}

/// The other side of `launch_apart`.
pub async fn start_for(sources: &Sources, file: &Path) -> Result {
    Ok(std::fs::write(file, launch(&Config::load(sources)?).await?)?)
}

pub async fn serve(sources: &Sources) -> Result {
    let greet = |greeting: Greeting| output::raw(format!("{}\n", serde_json::json!(greeting)).as_bytes());
    let (gate, config, mut turn) = match open(sources).await {
        Ok(opened) => opened,
        Err(failure) => return greet(Err(failure.0.clone())).and(Err(failure)),
    };
    greet(Ok(gate.links.base_url()))?;
    let (mut idle, mut stamp) = (0, config.stamp.clone());
    // If someone clears the state folder, what this process has open is no longer the store.
    while turn.is_some() && config.state_dir.join(TURNS).exists() {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if has_successor(&gate, &config, &mut stamp).await {
            break;
        }
        idle = if gate.hooks.has_open_actions().await.unwrap_or(false) { 0 } else { idle + 1 };
        if idle > LINGER {
            // A hook may have stored an action just now, and have left it to this process.
            drop(turn.take());
            if gate.hooks.has_open_actions().await? {
                turn = take_turn(&config)?;
            }
        }
    }
    gate.maintenance.close().await;
    Ok(())
}

/// Once the settings have changed, a process with the new ones takes over. It is started here once for each change,
/// since it may need a variable that only a hook has. `tried` is the stamp of the settings that were last tried.
async fn has_successor(gate: &Gate, own: &Config, tried: &mut Digest) -> bool {
    if own.sources.stamp(own.registry.as_deref()) == own.stamp {
        return false;
    }
    let Ok(new) = Config::load(&own.sources) else { return false };
    if new.stamp == own.stamp {
        return false;
    }
    if std::mem::replace(tried, new.stamp.clone()) != new.stamp {
        return keep_running(gate, &new).await.is_ok();
    }
    matches!(take_turn(&new), Ok(None))
}

async fn open(sources: &Sources) -> Result<(Arc<Gate>, Arc<Config>, Option<File>)> {
    let config = Arc::new(Config::load(sources)?);
    logging::start(config.runtime.log);
    let (channels, port) = (config.channels()?, Arc::new(Port::to_serve(&config)?));
    let (gate, turn) = (Gate::open_to_serve(config.clone()).await?, take_turn(&config)?);
    let standing = port.contend()?;
    gate.links.set_base_url(port.links(&standing));
    if turn.is_some() {
        let web = Arc::new(Web::new(&gate, &config, channels.clone())?);
        spawn::task(port.keep(gate.clone(), web.router(None), standing));
        background::start(&gate, &config, channels);
    }
    Ok((gate, config, turn))
}
