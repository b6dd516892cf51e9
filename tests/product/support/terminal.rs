//! Runs commands: as a script would, and on a pseudo-terminal as a person would.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;

use super::*;

pub struct Output {
    pub ok: bool,
    pub text: String,
    pub errors: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.stderr(Stdio::piped()).output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { ok: output.status.success(), text: text(&output.stdout), errors: text(&output.stderr) }
    }

    /// All that it printed.
    #[track_caller]
    pub fn succeeded(self) -> String {
        assert!(self.ok, "{}{}", self.text, self.errors);
        self.text + &self.errors
    }

    #[track_caller]
    pub fn failed(self) -> String {
        assert!(!self.ok, "it succeeded: {}{}", self.text, self.errors);
        self.text + &self.errors
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {}{}", self.text, self.errors))
    }
}

pub struct Terminal {
    pub process: Process,
    keyboard: File,
    screen: Arc<Mutex<Vec<u8>>>,
    reader: std::thread::JoinHandle<()>,
    /// How much of the screen earlier expectations have used.
    seen: usize,
}

impl Terminal {
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.screen.lock()).replace("\r\n", "\n")
    }

    /// Waits for `part`, and returns what has been printed since the last expectation.
    #[track_caller]
    pub fn expect(&mut self, part: &str) -> String {
        self.expect_one_of(&[part])
    }

    #[track_caller]
    pub fn expect_one_of(&mut self, parts: &[&str]) -> String {
        let start = Instant::now();
        loop {
            let fresh = self.text().split_off(self.seen);
            if let Some(end) = parts.iter().find_map(|part| Some(fresh.find(part)? + part.len())) {
                self.seen += end;
                return fresh;
            }
            assert!(start.elapsed() < PATIENCE, "expected {parts:?} in:\n{fresh}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn enter(&mut self, line: &str) {
        writeln!(self.keyboard, "{line}").unwrap();
    }

    pub fn finish(mut self) -> Output {
        let ok = self.process.ends_well();
        until("the terminal to close", || self.reader.is_finished());
        Output { ok, text: self.text(), errors: String::new() }
    }
}

impl World {
    pub fn run(&self, args: &[&str]) -> Output {
        Output::of(&mut self.command(args))
    }

    pub fn terminal(&self, args: &[&str]) -> Terminal {
        let pty = nix::pty::openpty(None, None).unwrap();
        // Copies are closed on exec, which the originals are not.
        let (mut master, slave) =
            (File::from(pty.master).try_clone().unwrap(), File::from(pty.slave).try_clone().unwrap());
        let side = || slave.try_clone().unwrap();
        let process =
            Process(self.command(args).stdin(side()).stdout(side()).stderr(side()).spawn().unwrap());
        let (keyboard, screen) = (master.try_clone().unwrap(), Arc::<Mutex<Vec<u8>>>::default());
        let (written, mut ended) = (screen.clone(), false);
        let id = nix::unistd::Pid::from_raw(process.0.id() as i32);
        nix::fcntl::fcntl(&master, nix::fcntl::FcntlArg::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK)).unwrap();
        // Another test's child may have inherited the terminal, so its end is not waited for.
        let reader = std::thread::spawn(move || {
            let mut chunk = [0; 4096];
            loop {
                match master.read(&mut chunk) {
                    Ok(length @ 1..) => written.lock().extend(&chunk[..length]),
                    _ if ended => return,
                    _ => {
                        ended = nix::sys::signal::kill(id, None).is_err();
                        std::thread::sleep(Duration::from_millis(5));
                    }
                }
            }
        });
        Terminal { process, keyboard, screen, reader, seen: 0 }
    }

    /// Runs a command that asks nothing on a terminal.
    pub fn typed(&self, args: &[&str]) -> Output {
        self.terminal(args).finish()
    }

    /// The user's one-time code for an action.
    pub fn code(&self, id: &str) -> String {
        self.typed(&["show", id, "--json"]).json()["code"].as_str().unwrap().to_owned()
    }

    pub fn personal_link(&self, id: &str) -> String {
        capture(r"(https?://\S+)", &self.typed(&["link", id]).succeeded())
    }
}
