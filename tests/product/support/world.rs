//! A workspace in a temporary folder, with the test upstream behind it.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_countersign");

pub fn upstream_program() -> &'static Path {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        let path = Path::new(PROGRAM).with_file_name("examples").join("test-upstream");
        assert!(
            path.exists(),
            "`cargo test` builds the test upstream; with --test, first run `cargo build --examples`"
        );
        path
    });
    &PATH
}

#[derive(Clone)]
pub struct World {
    folder: Arc<tempfile::TempDir>,
    state: String,
    pub policy: Value,
    pub env: Vec<(String, String)>,
}

/// A child that ends with the test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }

    pub fn ends_well(&mut self) -> bool {
        eventually("the process to end", || self.0.try_wait().unwrap()).success()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

impl World {
    /// One server, `up`. Its `read` passes, and its other tools are held. The user is alice, and each
    /// person's token is `NAME-token`.
    pub fn new() -> Self {
        let mut world = Self {
            folder: tempfile::tempdir().unwrap().into(),
            state: "state".into(),
            policy: Value::Null,
            env: Vec::new(),
        };
        let person = |name: &str, roles: &[&str]| {
            json!({
                "name": name,
                "roles": roles,
                "token": format!("{name}-token"),
                "slack_user": format!("U{name}"),
            })
        };
        world.policy = json!({
            "schema_version": "1.0.0",
            "metadata": { "id": "test", "name": "Test", "version": "1", "description": "Tests" },
            "interface": { "input": { "type": "object" }, "output": { "type": "object" } },
            "execution_policy": { "id": "x-countersign.proxy", "config": {} },
            "action_space": {
                "mcp_servers": [{
                    "alias": "up",
                    "approval": true,
                    "allowed_tools": [{ "name": "read", "approval": false }, "*"],
                }],
            },
            "x-countersign": {
                "servers": { "up": world.server("up", &[]) },
                "state_dir": "${STATE:-state}",
                "user": "alice",
                "reviewers": [
                    person("alice", &["admin", "finance"]),
                    person("bob", &["finance"]),
                    person("carol", &["finance"]),
                    person("eve", &[]),
                ],
            },
        });
        std::fs::create_dir(world.path("upstreams")).unwrap();
        world.patched(json!({}))
    }

    pub fn server(&self, name: &str, flags: &[&str]) -> Value {
        let folder = self.path("upstreams");
        let args = [&[folder.to_str().unwrap(), name], flags].concat();
        json!({ "command": upstream_program(), "args": args })
    }

    pub fn patch(&mut self, patch: Value) {
        merge(&mut self.policy, patch);
        self.write("proxy.agf.yaml", &format!("{:#}", self.policy));
    }

    pub fn patched(mut self, patch: Value) -> Self {
        self.patch(patch);
        self
    }

    /// Changes the `x-countersign` block.
    pub fn with(self, settings: Value) -> Self {
        self.patched(json!({ "x-countersign": settings }))
    }

    /// Replaces the rules of `up`.
    pub fn rules(self, mut rules: Value) -> Self {
        rules["alias"] = "up".into();
        self.patched(json!({ "action_space": { "mcp_servers": [rules] } }))
    }

    pub fn flags(self, flags: &[&str]) -> Self {
        let server = self.server("up", flags);
        self.with(json!({ "servers": { "up": server } }))
    }

    /// Replaces `up` with these servers, each with its flags, and with the same rules.
    pub fn servers(self, servers: &[(&str, &[&str])]) -> Self {
        let template = &self.policy["action_space"]["mcp_servers"][0];
        let rules = servers.iter().map(|(alias, _)| {
            json!({ "alias": alias, "approval": true, "allowed_tools": template["allowed_tools"] })
        });
        let entries: Value =
            servers.iter().map(|(alias, flags)| (*alias, self.server(alias, flags))).collect();
        let patch = json!({
            "action_space": { "mcp_servers": rules.collect::<Value>() },
            "x-countersign": { "servers": entries },
        });
        self.patched(patch)
    }

    /// Two agents over HTTP, with the tokens `bot-token` and `other-token`.
    pub fn with_agents(self) -> Self {
        let agents = json!([
            { "name": "bot", "token": "bot-token", "on_behalf_of": "alice" },
            { "name": "other", "token": "other-token" },
        ]);
        self.with(json!({ "agents": agents }))
    }

    /// Adds a governance file that always applies.
    pub fn governed(self, rules: Value) -> Self {
        self.govern(rules);
        self.with(json!({ "policy_registry": "policies" }))
    }

    pub fn govern(&self, rules: Value) {
        self.write("policies/org.yaml", &format!("{:#}", json!({ "applies_to": "always", "rules": rules })));
    }

    /// Rewrites the file with this person's roles changed.
    pub fn set_roles(&mut self, name: &str, roles: &[&str]) {
        self.change_reviewers(|people| {
            people.iter_mut().find(|person| person["name"] == name).unwrap()["roles"] = json!(roles)
        });
    }

    pub fn remove_reviewer(&mut self, name: &str) {
        self.change_reviewers(|people| people.retain(|person| person["name"] != name));
    }

    fn change_reviewers(&mut self, change: impl FnOnce(&mut Vec<Value>)) {
        change(self.policy["x-countersign"]["reviewers"].as_array_mut().unwrap());
        self.patch(json!({}));
    }

    /// Changes the files, and waits until that many running proxies have taken the change up.
    pub fn live(&mut self, proxies: usize, change: impl FnOnce(&mut Self)) {
        let reloads = |world: &Self| world.log().matches("the policy files changed").count();
        let before = reloads(self);
        change(self);
        until("the change to be taken up", || reloads(self) >= before + proxies);
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// The same workspace as another host has it: with a state folder and a port of its own.
    pub fn replica(&self, name: &str) -> Self {
        let mut replica = self.clone().env("STATE", name);
        replica.state = name.into();
        replica
    }

    pub fn path(&self, name: &str) -> PathBuf {
        std::fs::canonicalize(self.folder.path()).unwrap().join(name)
    }

    /// Whole or not at all, since the proxy may be looking.
    pub fn write(&self, name: &str, content: &(impl AsRef<[u8]> + ?Sized)) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(".draft"), content).unwrap();
        std::fs::rename(self.path(".draft"), self.path(name)).unwrap();
    }

    pub fn remove(&self, name: &str) {
        std::fs::remove_file(self.path(name)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// Any program, in this folder, with a home of its own. `$CS` is Countersign.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.path(""))
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("HOME", self.path("home"))
            .env("CS", PROGRAM);
        command.envs(self.env.iter().cloned()).stdin(Stdio::null());
        command
            .stderr(std::fs::OpenOptions::new().create(true).append(true).open(self.path("stderr")).unwrap());
        command
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(PROGRAM);
        command.args(args);
        command
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.program("/bin/sh");
        command.args(["-c", script]);
        command
    }

    /// What the proxies have logged.
    pub fn log(&self) -> String {
        self.read("stderr")
    }

    #[track_caller]
    pub fn await_log(&self, part: &str) {
        until(part, || self.log().contains(part));
    }

    pub fn serve_http(&self) -> Process {
        let started = |log: String| log.matches("agents connect at").count();
        let (before, mut process) =
            (started(self.log()), Process(self.command(&["serve", "--http"]).spawn().unwrap()));
        until("serve --http", || {
            assert!(process.0.try_wait().unwrap().is_none(), "{}", self.log());
            started(self.log()) > before
        });
        process
    }

    /// Where the pages are served, on this machine.
    pub fn url(&self, path: &str) -> String {
        let is_address = |file: &PathBuf| file.extension().is_some_and(|end| end == "address");
        let address = eventually("an address", || {
            let folder = std::fs::read_dir(self.path(&self.state))
                .ok()?
                .flatten()
                .find(|entry| entry.file_name().to_string_lossy().starts_with("web-"))?;
            let file = std::fs::read_dir(folder.path())
                .ok()?
                .flatten()
                .map(|entry| entry.path())
                .find(is_address)?;
            std::fs::read_to_string(file).ok().filter(|address| !address.is_empty())
        });
        format!("http://{address}{path}")
    }

    /// Every message that a server has received.
    pub fn received(&self, server: &str) -> Vec<Value> {
        self.read(&format!("upstreams/{server}.log"))
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .collect()
    }

    /// The parameters of every `tools/call` that a server has received.
    pub fn calls_to(&self, server: &str) -> Vec<Value> {
        self.received(server)
            .into_iter()
            .filter(|message| message["method"] == "tools/call")
            .map(|message| message["params"].clone())
            .collect()
    }

    /// The arguments of the calls that `up` has received for tools other than `read`.
    pub fn ran(&self) -> Vec<Value> {
        self.calls_to("up")
            .into_iter()
            .filter(|call| call["name"] != "read")
            .map(|call| call["arguments"].clone())
            .collect()
    }

    #[track_caller]
    pub fn assert_nothing_ran(&self) {
        assert_eq!(self.ran(), Vec::<Value>::new());
        // What is approved is about to run.
        let history = self.run(&["history", "--json"]);
        for action in serde_json::from_str::<Vec<Value>>(&history.text).unwrap_or_default() {
            assert!(
                ["awaiting_approval", "rejected", "expired", "cancelled"]
                    .contains(&action["status"].as_str().unwrap()),
                "{action}"
            );
        }
    }

    /// Puts a backup in the store's place, as the manual says.
    pub fn restore(&self, backup: &str) {
        let steps = format!("rm state/countersign.db* && cp {backup} state/countersign.db");
        Output::of(&mut self.shell(&steps)).succeeded();
    }

    pub fn upstream_pid(&self, server: &str) -> Pid {
        Pid::from_raw(eventually("a pid", || self.read(&format!("upstreams/{server}.pid")).parse().ok()))
    }

    pub fn database(&self) -> rusqlite::Connection {
        let connection = rusqlite::Connection::open(self.path("state/countersign.db")).unwrap();
        connection.busy_timeout(PATIENCE).unwrap();
        connection
    }

    pub fn action(&self, id: &str) -> Value {
        self.run(&["show", id, "--json"]).json()
    }

    #[track_caller]
    pub fn await_status(&self, id: &str, status: &str) -> Value {
        eventually(&format!("the status {status}"), || {
            Some(self.action(id)).filter(|action| action["status"] == status)
        })
    }

    pub fn events(&self) -> Vec<Value> {
        self.run(&["audit", "export"])
            .succeeded()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the proxy's log:\n{}", self.log().chars().take(6000).collect::<String>());
        }
    }
}
