//! A server that is a child process, on its standard streams.

use std::ffi::OsString;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use process_wrap::tokio::{ChildWrapper, CommandWrap, KillOnDrop};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{ChildStderr, Command};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Incoming, Link, Opened, Outgoing};

use crate::config::Program;
use crate::spawn;
use crate::upstream::Failure;
use crate::upstream::server_log::{LINE_LIMIT, ServerLog};
use crate::wire::{Codec, lines};

/// How long a server gets to leave by itself, and then again after it is asked to.
const PATIENCE: Duration = Duration::from_millis(700);

struct Process {
    input: lines::Writer,
    stop: CancellationToken,
    ended: CancellationToken,
    /// How it ended, once it has.
    exit: Arc<Mutex<String>>,
    _stop_on_drop: DropGuard,
}

/// Finds a program as a shell would, `npx.cmd` included, and gives it its environment.
pub fn command(program: &Program) -> Result<Command, String> {
    let path =
        program.env.get("PATH").cloned().flatten().map(OsString::from).or_else(|| std::env::var_os("PATH"));
    let path = path.unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
    let name = program.command.display();
    let not_found = |_| match program.command.components().count() {
        2.. => format!("the command {name} does not exist or is not executable"),
        _ if name.to_string().contains(' ') => format!(
            "the command `{name}` was not found: put the program alone in `command`, and the rest in `args`"
        ),
        _ => format!(
            "the command `{name}` was not found in PATH ({}): give its full path in `command`",
            path.display()
        ),
    };
    let found = which::which_in(&program.command, Some(&path), &program.cwd).map_err(not_found)?;
    if !program.cwd.is_dir() {
        return Err(format!("the working directory {} does not exist", program.cwd.display()));
    }
    let mut command = Command::new(found);
    command.args(&program.args).current_dir(&program.cwd);
    for (name, value) in &program.env {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    Ok(command)
}

pub fn start(program: &Program, codec: Codec, log: &Arc<ServerLog>) -> Result<Opened, String> {
    log.restart();
    for secret in &program.secrets {
        log.hide(secret.expose());
    }
    let mut command = command(program)?;
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut command = CommandWrap::from(command);
    #[cfg(unix)]
    command.wrap(process_wrap::tokio::ProcessGroup::leader());
    #[cfg(windows)]
    command.wrap(process_wrap::tokio::JobObject);
    let mut child = command
        .wrap(KillOnDrop)
        .spawn()
        .map_err(|error| format!("cannot start {}: {error}", program.command.display()))?;
    let (Some(stdin), Some(stdout), Some(stderr)) =
        (child.stdin().take(), child.stdout().take(), child.stderr().take())
    else {
        return Err("the child's standard streams are missing".into());
    };
    let (stop, ended, exit) =
        (CancellationToken::new(), CancellationToken::new(), Arc::<Mutex<String>>::default());
    let process = Arc::new(Process {
        input: lines::Writer::new(stdin),
        stop: stop.clone(),
        ended: ended.clone(),
        exit: exit.clone(),
        _stop_on_drop: stop.clone().drop_guard(),
    });

    let stderr = spawn::task(drain(stderr, log.clone()));
    let (input, done) = (process.input.clone(), ended.clone());
    spawn::task(async move {
        *exit.lock() = supervise(child, &input, stop).await;
        let _ = timeout(PATIENCE, stderr).await;
        done.cancel();
    });
    // A descendant that left the group could keep the pipe open.
    let frames = lines::read(stdout, codec)
        .take_until(ended.cancelled_owned().then(|()| tokio::time::sleep(PATIENCE)));
    Ok((process, frames.map(|frame| Incoming { frame, during: None }).boxed()))
}

/// Waits for the child or for `stop`, ends the whole tree, and says how the child ended.
async fn supervise(
    mut child: Box<dyn ChildWrapper>,
    input: &lines::Writer,
    stop: CancellationToken,
) -> String {
    #[cfg(unix)]
    let _watchdog = child.id().and_then(watchdog);
    let mut status = stop.run_until_cancelled(child.inner_mut().wait()).await;
    drop(input.close());
    if status.is_none() {
        status = timeout(PATIENCE, child.inner_mut().wait()).await.ok();
    }
    #[cfg(unix)]
    if status.is_none() && child.signal(nix::sys::signal::SIGTERM as i32).is_ok() {
        let _ = timeout(PATIENCE, child.inner_mut().wait()).await;
    }
    let _ = child.start_kill();
    let _ = timeout(PATIENCE, child.inner_mut().wait()).await;
    status.and_then(Result::ok).map(|status| format!("it ended with {status}")).unwrap_or_default()
}

/// Nothing of ours runs after `kill -9`. This shell sits in the child's process group, sees its
/// input close when we die, and ends the group.
#[cfg(unix)]
fn watchdog(group: u32) -> Option<tokio::process::Child> {
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-c", "trap '' TERM; read -r _; sleep 2; kill -KILL 0", "countersign-watchdog"])
        .env_clear()
        .env("PATH", "/bin:/usr/bin");
    shell
        .process_group(group.try_into().ok()?)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .ok()
}

/// Passes the child's log on, a bounded piece at a time.
async fn drain(stderr: ChildStderr, log: Arc<ServerLog>) {
    let (mut reader, mut bytes, mut at_line_start) = (BufReader::new(stderr), Vec::new(), true);
    while (&mut reader)
        .take(LINE_LIMIT as u64)
        .read_until(b'\n', &mut bytes)
        .await
        .is_ok_and(|length| length > 0)
    {
        // The rest of an overlong line is dropped.
        if std::mem::replace(&mut at_line_start, bytes.ends_with(b"\n")) && !bytes.trim_ascii().is_empty() {
            log.write_stderr(&String::from_utf8_lossy(&bytes), !at_line_start && bytes.len() == LINE_LIMIT);
        }
        bytes.clear();
    }
}

impl Link for Process {
    fn send(self: Arc<Self>, message: Outgoing) -> BoxFuture<'static, Result<(), Failure>> {
        let sent = if self.input.push(message.bytes) {
            Ok(())
        } else {
            Err(Failure::NotSent("the server has closed its input".into()))
        };
        if sent.is_err() {
            self.stop.cancel();
        }
        std::future::ready(sent).boxed()
    }

    fn room(&self) -> Option<BoxFuture<'_, ()>> {
        (!self.input.has_room()).then(|| self.input.room().boxed())
    }

    fn close(&self) -> BoxFuture<'_, String> {
        self.stop.cancel();
        Box::pin(async {
            self.ended.cancelled().await;
            self.exit.lock().clone()
        })
    }
}
