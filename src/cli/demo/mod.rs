//! `demo`: a scripted agent calls a sample bank through the real proxy.

mod bank;

use std::process::Stdio;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};

pub use self::bank::serve as sample_server;
use super::output::{BOLD, DIM};
use super::signals::Signals;
use super::{Result, terminal, watch, workspace};
use crate::action::{Action, Link, Status, Subject};
use crate::config::{FILE_NAME, Sources};
use crate::formats::text;
use crate::gate::{Audience, Choice, Evidence, Gate, Shown, has_terminal};

const POLICY: &str = include_str!("policy.yaml");

/// The smallest MCP client that will do.
struct Agent {
    input: ChildStdin,
    output: Lines<BufReader<ChildStdout>>,
    requests: u64,
}

impl Agent {
    async fn send(&mut self, mut message: Value) -> Result {
        message["jsonrpc"] = "2.0".into();
        Ok(self.input.write_all(format!("{message}\n").as_bytes()).await?)
    }

    async fn request(&mut self, method: &str, params: Value) -> Result<Value> {
        self.requests += 1;
        self.send(json!({ "id": self.requests, "method": method, "params": params })).await?;
        loop {
            let line = self.output.next_line().await?.ok_or("the proxy has stopped")?;
            let mut message: Value = serde_json::from_str(&line).unwrap_or_default();
            if message["id"] == self.requests {
                return message
                    .get_mut("result")
                    .map(Value::take)
                    .ok_or_else(|| format!("the proxy answered {line}").into());
            }
        }
    }

    async fn call(&mut self, tool: &str, arguments: Value) -> Result<Value> {
        self.request("tools/call", json!({ "name": tool, "arguments": arguments })).await
    }

    async fn call_aloud(&mut self, tool: &str, arguments: Value) -> Result<Value> {
        say!("   {DIM}agent →{DIM:#} {tool} {arguments}");
        self.call(tool, arguments).await
    }
}

fn quote(result: &Value) {
    for part in result["content"].as_array().into_iter().flatten() {
        say!(
            "   {DIM}agent ←{DIM:#} {}",
            text::one_line(part["text"].as_str().and_then(|text| text.lines().next()).unwrap_or_default())
        );
    }
}

fn start(sources: &Sources) -> Result<(Child, Agent)> {
    let mut command = Command::new(crate::config::own_program::path()?);
    command.arg("--config").arg(&sources.config).arg("serve");
    let mut proxy = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
    let (input, output) =
        proxy.stdin.take().zip(proxy.stdout.take()).ok_or("the proxy has no standard streams")?;
    Ok((proxy, Agent { input, output: BufReader::new(output).lines(), requests: 0 }))
}

pub async fn run() -> Result {
    let (folder, mut stop) =
        (tempfile::Builder::new().prefix("countersign-demo-").tempdir()?, Signals::new()?);
    let sources = Sources { config: folder.path().join(FILE_NAME), runtime: None };
    std::fs::write(&sources.config, POLICY)?;
    let (mut proxy, agent) = start(&sources)?;
    let told = tokio::select! { told = story(&sources, agent) => told, () = stop.next() => Ok(()) };
    // The agent is gone, so the proxy ends by itself.
    proxy.wait().await?;
    told
}

async fn story(sources: &Sources, mut agent: Agent) -> Result {
    let hello = json!({
        "protocolVersion": "2025-11-25",
        "capabilities": {},
        "clientInfo": { "name": "demo agent", "version": "1" },
    });
    agent.request("initialize", hello).await?;
    agent.send(json!({ "method": "notifications/initialized" })).await?;
    say!("A scripted agent uses a sample bank through Countersign. No money is real.");
    say!("The policy: a transfer of more than 100 needs a human's approval.");

    say!("\n{BOLD}1. A harmless call passes.{BOLD:#}");
    quote(&agent.call_aloud("balance", json!({})).await?);

    say!("\n{BOLD}2. A risky call is held.{BOLD:#} The bank has not heard of it.");
    let held = agent
        .call_aloud(
            "transfer",
            json!({ "to": "Example Supplies Ltd", "amount": 1250, "memo": "Invoice 1042" }),
        )
        .await?;
    quote(&held);
    let id = held["_meta"]["countersign/action"]["id"].as_str().ok_or("the call was not held")?;

    let (gate, config) = workspace::open(sources).await?;
    gate.stay_current().await?;
    let mut action = gate.reports.action(&id.into(), Audience::of_command()).await?;
    // This workspace is the demo's own, key and all, so it signs the link even without a terminal.
    let (subject, expires_at) = (Subject::Action(action.id.clone()), action.expires_at);
    let token = Link { subject, expires_at, reviewer: Some(config.user.clone()), bearer: false, phone: None }
        .seal(&config.keyring()?);
    let base = gate.links.base_url().unwrap_or_default();
    say!(
        "\n{BOLD}3. You decide.{BOLD:#} The gate has looked at the account, and will look again before it sends."
    );
    for effect in Evidence::of(&action).effects {
        say!("   {DIM}preview{DIM:#} {}.", text::one_line(&effect.words));
    }
    say!("\n   Open this link:\n\n   {base}/r/{token}\n");
    while action.status == Status::AwaitingApproval {
        action = tokio::select! {
            now = watch::moved_on(&gate, &action) => now,
            failed = offer_terminal(&gate, &action) => return failed,
        };
    }

    say!("\n{BOLD}4. The agent collects the outcome.{BOLD:#}");
    quote(&agent.call_aloud("await_action", json!({ "action_id": id })).await?);
    quote(&agent.call_aloud("balance", json!({})).await?);
    say!(
        "\nTo gate your own IDE's servers, run this command in your project with `init --write` in place of `demo`."
    );
    // A browser that has just decided is loading the outcome.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    Ok(())
}

/// Takes a decision at the terminal, if there is one. It returns only with an error.
async fn offer_terminal(gate: &Arc<Gate>, action: &Action) -> Result {
    let question = format!("   Or decide here. {} [y/n]", text::one_line(&action.message));
    while has_terminal()
        && let Some(answer) = terminal::ask(&question).await
    {
        let user = gate.people.at_command_line()?;
        let choice = match answer.to_lowercase().as_str() {
            "y" | "yes" | "a" | "approve" => Choice::approve(&user)?,
            "n" | "no" | "r" | "reject" => Choice::reject(&user),
            _ => continue,
        };

        if gate.decisions.decide(&action.id, choice.of(Shown::of(action))).await.is_ok() {
            return std::future::pending().await;
        }
    }
    say!("   Waiting for your decision. Ctrl-C stops.");
    std::future::pending().await
}
