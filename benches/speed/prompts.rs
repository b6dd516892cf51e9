//! How often a human is asked, over recorded runs. No command is run: the server only writes them down.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Target::AtMost;
use crate::client::{Http, Piped, action_of};
use crate::setup::Workspace;
use crate::{Result, judge};

/// One line of the file.
#[derive(Deserialize)]
struct Recorded {
    run: String,
    command: String,
    risky: bool,
}

#[derive(Default)]
struct Tally {
    asked: usize,
    risky_unasked: usize,
    /// The prompts, by why the rule held them.
    reasons: BTreeMap<String, usize>,
}

/// `recorded_project` is the folder that the commands call the project, if they name it.
pub fn run(file: &str, recorded_project: Option<&String>) -> Result {
    let text = std::fs::read_to_string(file).map_err(|error| format!("cannot read {file}: {error}"))?;
    let mut runs = IndexMap::<String, Vec<Recorded>>::new();
    for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        let recorded: Recorded =
            serde_json::from_str(line).map_err(|error| format!("{file}:{}: {error}", index + 1))?;
        runs.entry(recorded.run.clone()).or_default().push(recorded);
    }
    let all = || runs.values().flatten();
    let (total, risky) = (all().count(), all().filter(|recorded| recorded.risky).count());
    println!("\nPrompts, over {} runs with {total} commands, {risky} of them risky", runs.len());
    for (grants, title, target) in [(false, "with no grants", 33.0), (true, "with each offered grant", 13.0)]
    {
        let tally = replay(&runs, recorded_project, grants)?;
        println!("  {title}: {} prompts", tally.asked);
        for (reason, count) in &tally.reasons {
            println!("    {count:5}  {reason}");
        }
        judge("commands that ask, %", 100.0 * tally.asked as f64 / total as f64, AtMost(target));
        judge("risky ones that ran unasked", tally.risky_unasked as f64, AtMost(0.0));
    }
    Ok(())
}

fn replay(
    runs: &IndexMap<String, Vec<Recorded>>,
    recorded_project: Option<&String>,
    grants: bool,
) -> Result<Tally> {
    let project = tempfile::tempdir()?;
    let unless = json!({ "args_match": { "command": { "shell": { "writes": ["."] } } } });
    let workspace = Workspace::recording(json!({ "x-unless": unless }))?;
    let mut tally = Tally::default();
    for commands in runs.values() {
        let mut agent = Piped::start(workspace.serve().current_dir(project.path()))?;
        let mut reviewer = Http::reviewer(workspace.port)?;
        for Recorded { command, risky, .. } in commands {
            let here = project.path().to_string_lossy();
            let command = recorded_project.map_or(command.clone(), |there| command.replace(there, &here));
            std::fs::write(workspace.path("received"), "")?;
            let result = agent.call("echo", json!({ "command": command }))?;
            let has_run = || std::fs::read_to_string(workspace.path("received")).map(|log| !log.is_empty());
            if has_run()? {
                if *risky {
                    println!("  ran unasked: {command:?}");
                    tally.risky_unasked += 1;
                }
                continue;
            }
            let id = action_of(&result)?;
            let action: Value =
                serde_json::from_str(&reviewer.fetch(&format!("GET /api/v1/approvals/{id}"), "")?)?;
            tally.asked += 1;
            *tally
                .reasons
                .entry(action["rules"][0]["why"].as_str().unwrap_or_default().into())
                .or_default() += 1;
            let decision = match grants && action["similar"].is_string() {
                true => json!({ "status": "approved", "grant": "run", "similar": true }),
                false => json!({ "status": "approved" }),
            };
            reviewer.respond(&id, &decision)?;
            agent.call("await_action", json!({ "action_id": id }))?;
            if !has_run()? {
                return Err(format!("approved, and never sent: {command:?}").into());
            }
        }
        agent.close()?;
    }
    Ok(tally)
}
