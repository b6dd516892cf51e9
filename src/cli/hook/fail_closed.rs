//! Nearly every client runs a call whose hook crashes, hangs or says something odd. So the hook answers exactly
//! once and in time, whatever becomes of the work behind it.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde_json::Value;

use super::adapter::Adapter;
use super::words;
use crate::cli::Result;

/// Every client blocks the call on this.
const BLOCKED: u8 = 2;

/// The most that any work takes but waiting for a reviewer.
const LONGEST_WORK: Duration = Duration::from_secs(30);

/// The exit code, once the answer is given.
static ANSWERED: Mutex<Option<u8>> = Mutex::new(None);
static WATCHDOG: Mutex<Option<Sender<Deadline>>> = Mutex::new(None);

/// By two clocks, since a client's may or may not count the time that the machine sleeps.
#[derive(Clone, Copy)]
pub struct Deadline(Instant, SystemTime);

impl Deadline {
    pub fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    pub fn plus(self, time: Duration) -> Self {
        Self(self.0 + time, self.1 + time)
    }

    pub fn left(self) -> Duration {
        self.0
            .saturating_duration_since(Instant::now())
            .min(self.1.duration_since(SystemTime::now()).unwrap_or_default())
    }
}

/// The part of a client's time limit within which the hook answers.
pub fn time_to_answer(limit: Duration) -> Duration {
    limit.mul_f64(0.9)
}

/// Runs `work`, which must [`answer`], and returns the exit code. `limit` is the client's.
pub fn run(adapter: &'static dyn Adapter, limit: Duration, work: impl FnOnce() -> Result) -> u8 {
    let (sender, deadlines) = channel();
    *WATCHDOG.lock() = Some(sender);
    let mut deadline = Deadline::now().plus(time_to_answer(limit).min(LONGEST_WORK));
    let watchdog = std::thread::Builder::new().spawn(move || {
        while !deadline.left().is_zero() {
            match deadlines.recv_timeout(deadline.left().min(Duration::from_secs(1))) {
                Ok(later) => deadline = later,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
        std::process::exit(fail(adapter, "it ran out of time").into());
    });
    fail(adapter, &cause_of_failure(|| watchdog.map_err(Into::into).and_then(|_| work())))
}

fn cause_of_failure(work: impl FnOnce() -> Result) -> String {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(())) => "it came to no answer".into(),
        Ok(Err(failure)) => failure.0,
        Err(_) => "it crashed".into(),
    }
}

/// For a hook that begins to wait.
pub fn allow_until(deadline: Deadline) {
    if let Some(watchdog) = &*WATCHDOG.lock() {
        let _ = watchdog.send(deadline);
    }
}

/// `None` prints nothing. Only the first answer counts.
pub fn answer(output: Option<Value>) {
    ANSWERED.lock().get_or_insert_with(|| output.map_or(0, |output| print(&output)));
}

/// Blocks the call, unless it has its answer. Returns the exit code.
fn fail(adapter: &dyn Adapter, cause: &str) -> u8 {
    *ANSWERED.lock().get_or_insert_with(|| {
        let words = words::failed(cause);
        let _ = writeln!(std::io::stderr(), "{words}");
        adapter.word_failure(&words).map_or(BLOCKED, |output| print(&output))
    })
}

fn print(output: &Value) -> u8 {
    let mut stdout = std::io::stdout().lock();
    stdout.write_all(format!("{output}\n").as_bytes()).and_then(|()| stdout.flush()).map_or(BLOCKED, |()| 0)
}

/// Whether nobody reads the answer any more, so that an approval would be spent for nothing.
pub fn is_client_gone() -> bool {
    #[cfg(unix)]
    {
        use nix::poll::{PollFd, PollFlags, poll};
        let stdout = std::io::stdout();
        let mut watched = [PollFd::new(std::os::fd::AsFd::as_fd(&stdout), PollFlags::empty())];
        poll(&mut watched, 0_u8).is_ok()
            && watched[0]
                .revents()
                .is_some_and(|seen| seen.intersects(PollFlags::POLLERR | PollFlags::POLLHUP))
    }
    #[cfg(not(unix))]
    false
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::hook::codex::Codex;

    #[test]
    fn a_panic_blocks_the_call_and_no_later_answer_undoes_that() {
        assert_eq!(cause_of_failure(|| panic!("a bug")), "it crashed");
        assert_eq!(run(&Codex, Duration::from_secs(600), || panic!("a bug")), BLOCKED);
        WATCHDOG.lock().take();
        answer(None);
        assert_eq!(*ANSWERED.lock(), Some(BLOCKED));
    }
}
