//! Workspaces and contenders.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};

use crate::Result;
use crate::client::Running;

/// The gate that is measured: this build, unless `COUNTERSIGN` names another.
pub fn program() -> String {
    std::env::var("COUNTERSIGN").unwrap_or_else(|_| env!("CARGO_BIN_EXE_countersign").into())
}

pub fn echo_command(tools: usize) -> Result<Vec<String>> {
    Ok(vec![std::env::current_exe()?.display().to_string(), "echo".into(), tools.to_string()])
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub fn command(words: &[impl AsRef<std::ffi::OsStr>]) -> Command {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    command
}

/// Starts a server, and waits for its port.
pub fn listening(command: &mut Command, port: u16) -> Result<Running> {
    let mut process =
        Running(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
    while TcpStream::connect(("127.0.0.1", port)).is_err() {
        if let Some(status) = process.0.try_wait()? {
            return Err(format!("{command:?} ended with {status}").into());
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(process)
}

/// A gate whose every tool has a condition. It lies beside the build, since a temporary folder may be in
/// memory.
pub struct Workspace {
    folder: tempfile::TempDir,
    pub port: u16,
}

impl Workspace {
    pub fn new(tools: usize) -> Result<Self> {
        Self::with(tools, "bench", json!({}))
    }

    pub fn with(tools: usize, id: &str, mut settings: Value) -> Result<Self> {
        let workspace =
            Self { folder: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?, port: free_port()? };
        let rule = |index| {
            json!({
                "name": if index == 0 { "echo".into() } else { format!("echo_{index}") },
                "approval": { "condition": { "args_match": { "amount": { "gt": 100 } } } },
            })
        };
        let echo = echo_command(tools)?;
        settings["servers"] = json!({ "up": { "command": echo[0], "args": echo[1..] } });
        settings["reviewers"] = json!([{ "name": "reviewer", "token": "reviewer-token" }]);
        settings["limits"] = json!({ "waiting_actions": 1_000_000 });
        (settings["state_dir"], settings["user"], settings["listen"]) =
            ("state".into(), "reviewer".into(), workspace.port.into());
        let servers = json!([{ "alias": "up", "allowed_tools": (0..tools).map(rule).collect::<Value>() }]);
        let policy = json!({
            "metadata": { "id": id },
            "action_space": { "mcp_servers": servers },
            "x-countersign": settings,
        });
        std::fs::write(workspace.path("proxy.agf.yaml"), policy.to_string())?;
        Ok(workspace)
    }

    /// With one tool, under this `approval`.
    pub fn under(approval: Value) -> Result<Self> {
        let workspace = Self::new(1)?;
        workspace.change_policy(|policy| {
            policy["action_space"]["mcp_servers"][0]["allowed_tools"][0]["approval"] = approval;
        })?;
        Ok(workspace)
    }

    /// The same, with the tool's latest call written to the file `received`.
    pub fn recording(approval: Value) -> Result<Self> {
        let workspace = Self::under(approval)?;
        workspace.change_policy(|policy| {
            policy["x-countersign"]["servers"]["up"]["args"] =
                json!(["echo", "1", workspace.path("received")]);
        })?;
        Ok(workspace)
    }

    pub fn change_policy(&self, change: impl FnOnce(&mut Value)) -> Result {
        let file = self.path("proxy.agf.yaml");
        let mut policy: Value = serde_json::from_slice(&std::fs::read(&file)?)?;
        change(&mut policy);
        Ok(std::fs::write(file, policy.to_string())?)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn serve(&self) -> Command {
        let mut command = Command::new(program());
        command.arg("--config").arg(self.path("proxy.agf.yaml")).arg("serve");
        command
    }

    pub fn serve_http(&self) -> Result<Running> {
        listening(self.serve().arg("--http"), self.port)
    }

    /// `None` unless `KVLAR` names the program.
    pub fn kvlar(&self) -> Result<Option<Command>> {
        let Ok(program) = std::env::var("KVLAR") else { return Ok(None) };
        command(&[&program, "init", "--template", "permissive", "--dir"])
            .arg(self.path("kvlar"))
            .env("HOME", self.path(""))
            .output()?;
        let mut kvlar = command(&[&program, "proxy", "--stdio", "--policy"]);
        kvlar
            .arg(self.path("kvlar/policy.yaml"))
            .arg("--")
            .args(echo_command(1)?)
            .env_clear()
            .env("RUST_LOG", "error")
            .env("HOME", self.path(""));
        Ok(Some(kvlar))
    }
}

/// `None` unless `FASTMCP_PYTHON` names a Python that has it. `address` is `stdio`, or a port.
pub fn fastmcp(address: &str) -> Result<Option<Command>> {
    let Ok(python) = std::env::var("FASTMCP_PYTHON") else { return Ok(None) };
    let mut proxy =
        command(&[&python, concat!(env!("CARGO_MANIFEST_DIR"), "/benches/fastmcp_proxy.py"), address]);
    proxy.args(echo_command(1)?).env("FASTMCP_CHECK_FOR_UPDATES", "off");
    Ok(Some(proxy))
}
