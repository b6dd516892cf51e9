//! `init -- COMMAND…`: one server that is given on the command line.

use std::path::Path;

use serde_json::json;

use super::aliases;
use super::plan::{NewServer, Plan};
use crate::action::{Object, Secret};
use crate::cli::Result;
use crate::cli::args::Init;
use crate::cli::client_config::{Survey, at, lists, secrets, wrapping};
use crate::cli::output::{self, warn};
use crate::clients::UNKNOWN;
use crate::config::Endpoint;
use crate::formats::json;

/// "filesystem" for `npx -y @modelcontextprotocol/server-filesystem ~/work`.
fn name_of(command: &[String]) -> String {
    const RUNNERS: [&str; 16] = [
        "npx", "pnpx", "bunx", "uvx", "uv", "run", "node", "python", "python3", "docker", "deno", "env",
        "index", "dist", "build", "main",
    ];
    let words = command.iter().filter(|word| !word.starts_with('-') && !word.contains('='));
    let names = words.filter_map(|word| {
        word.rsplit(['/', '\\'])
            .filter_map(|part| part.split(['@', '.', ':']).next())
            .take(3)
            .find(|name| !name.is_empty() && !RUNNERS.contains(name) && !["bin", "usr"].contains(name))
    });
    let parts = names
        .take(1)
        .flat_map(|name| name.split(['-', '_']))
        .filter(|part| !["mcp", "server"].contains(part));
    parts.collect::<Vec<_>>().join("_")
}

/// An entry with this command is wrapped in place. A config without one gets a new entry.
pub fn plan(plan: &mut Plan<'_>, options: &Init, survey: &Survey, here: &Path) -> Result {
    plan.note_gates(survey);
    let mut lacking = Vec::new();
    for found in &survey.files {
        let mut entries = survey.entries.iter().filter(|entry| entry.path() == found.file.path);
        match entries.find(|entry| aliases::address(entry) == options.command) {
            Some(entry) => plan.take(entry),
            None => lacking.push(found),
        }
    }
    if lacking.is_empty() && !survey.files.is_empty() {
        return Ok(());
    }
    let (alias, variables) = add_to_policy(plan, options, here)?;
    let mut gate = plan.gate_command(&alias);
    gate.push("--all-tools".into());
    if survey.files.is_empty() {
        if options.write {
            warn("no client config is changed, since none is named with --from");
        }
        let variables = variables.keys().map(|name| (name.clone(), "<the value from your command>".into()));
        say!(
            "Put this in your client's MCP config. If it has the server already, replace that entry, and keep its name.\n"
        );
        output::json(
            &json!({ "mcpServers": { &alias: wrapping::new_entry(&UNKNOWN.setup, gate, variables.collect()) } }),
        )?;
        say!();
        return Ok(());
    }
    for found in lacking {
        let setup = &found.readers[0].client.setup;
        let usual = || setup.lists.iter().find(|keys| !keys.contains('.')).map(|key| vec![(*key).to_owned()]);
        let own =
            lists(&found.file.content, setup).into_iter().find(|keys| keys.len() < 3 && !keys.is_empty());
        let mut keys = own.or_else(usual).unwrap_or_default();
        let is_blocked =
            !at(&found.file.content, &keys).is_object() && !at(&found.file.content, &keys).is_null();
        keys.push(alias.clone());
        let entry = wrapping::new_entry(setup, gate.clone(), variables.clone());
        match at(&found.file.content, &keys) {
            known if *known == entry => {}
            known if known.is_null() && !is_blocked => plan.add_entry(found, keys, entry),
            _ => {
                let path = found.file.path.display();
                return Err(format!(
                    "{path} has no place for an entry `{alias}`; choose another with --name"
                )
                .into());
            }
        }
    }
    Ok(())
}

/// Returns its alias, and the variables that hold its secrets, which stay out of the policy.
fn add_to_policy(plan: &mut Plan<'_>, options: &Init, here: &Path) -> Result<(String, Object)> {
    let (config, command) = (plan.config, &options.command);
    let fits = |alias: &String| {
        !plan.has(alias)
            || config.server_entry(alias).is_some_and(|known| aliases::is_written_as(known, command, here))
    };
    let name = options.name.clone().unwrap_or_else(|| name_of(command));
    let alias = aliases::candidates(&name).find(fits).unwrap_or_default();

    // The client will start it from some other folder.
    let program = match command[0].as_str() {
        path if path.contains(['/', '\\']) && !path.starts_with(['~', '$']) => {
            std::path::absolute(path)?.to_string_lossy().into_owned()
        }
        name => name.to_owned(),
    };
    let mut entry = json!({ "command": program, "args": command[1..] });
    if command[1..].iter().any(|arg| Path::new(arg).is_relative() && Path::new(arg).exists()) {
        entry["cwd"] = here.to_string_lossy().into();
    }
    let mut server = config.server_from(&alias, &json::object(entry.clone()))?;
    let mut variables = Object::new();
    for (index, secret) in secrets::among_arguments(&command[1..]) {
        let variable = format!("{}_ARG_{}", alias.to_uppercase(), index + 1);
        entry["args"][index] = format!("${{{variable}}}").into();
        variables.insert(variable, secret.as_str().into());
        if let Endpoint::Program(program) = &mut server.endpoint {
            program.secrets.push(Secret::new(secret));
        }
    }
    if !plan.has(&alias) {
        plan.new.insert(
            alias.clone(),
            NewServer { settings: json::object(entry), server: Ok(server), entry: None },
        );
    }
    Ok((alias, variables))
}
