//! `init`: from an IDE's config to a policy, and to an IDE that goes through the gate.

mod backups;
mod client_file;
mod clients;
mod import;
mod plan;
mod policy_file;
mod rewrite_json;
mod rewrite_toml;
mod secrets;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value, json};

use self::client_file::{ClientFile, Rewrite};
use self::import::Direct;
use self::plan::Plan;
use self::policy_file::Addition;
use super::args::Init;
use super::output::{self, BOLD, warn};
use super::{Result, pairing, probe, terminal};
use crate::action::{MASK, Object, Secret, json, text};
use crate::config::{Config, Endpoint, Finding, Sources, TextFile, expand_home};

pub async fn run(sources: &Sources, options: Init) -> Result {
    let resolve = |file: &PathBuf| {
        Path::new(&expand_home(&file.to_string_lossy()))
            .canonicalize()
            .map_err(|error| format!("cannot read {}: {error}", file.display()))
    };
    let named = options.from.iter().map(resolve).collect::<std::result::Result<Vec<_>, _>>()?;
    if options.undo {
        return backups::undo(&named);
    }
    if sources.runtime.is_some() {
        return Err("`init` writes one file with both rules and settings, so it takes no --runtime".into());
    }
    let sources = Sources { config: std::path::absolute(&sources.config)?, runtime: None };
    let existing = sources.config.exists().then(|| TextFile::read(&sources.config)).transpose()?;
    let text = existing
        .as_ref()
        .map_or_else(|| policy_file::skeleton(&sources.config), |file| Ok(file.text.clone()))?;
    let config = Arc::new(Config::draft(&sources, &text)?);

    let mut plan = Plan::new(&config);
    let changes = if options.command.is_empty() {
        from_clients(&mut plan, named)?
    } else {
        from_command(&mut plan, &options, named)?
    };
    if !plan.new.is_empty() {
        let additions = list_tools(&config, plan).await;
        if let (false, [Addition { tools: Err(cause), .. }]) =
            (options.command.is_empty(), additions.as_slice())
        {
            return Err(format!("the server did not start, so nothing was written: {cause}").into());
        }
        let text = policy_file::with(&text, &additions, &sources.config)?;
        let added = Config::draft(&sources, &text)?;
        backups::write(
            &sources.config,
            &existing.map_or_else(|| text.clone().into_bytes(), |file| file.encode(&text)),
        )?;
        summarise(&added, &additions);
    }
    for (client, rewrites) in &changes {
        show(client, rewrites);
        if options.write {
            let backup = backups::replace(client, &client.rewritten(rewrites)?)?;
            say!(
                "Changed. The backup has its secrets too, so keep it out of version control: {}",
                backup.display()
            );
        }
    }
    match (changes.is_empty(), options.write) {
        (true, _) if options.command.is_empty() => {
            say!("Nothing is new, so no file was changed.")
        }
        (true, _) => offer_pairing(&sources).await?,
        (false, false) => say!(
            "\nYour IDE is not gated yet. To make this change, run the same command with {BOLD}--write{BOLD:#}."
        ),
        (false, true) => {
            say!("\nRestart your IDE's MCP servers. `countersign init --undo` takes the change back.");
            offer_pairing(&sources).await?;
        }
    }
    Ok(())
}

type Changes = Vec<(ClientFile, Vec<Rewrite>)>;

fn from_clients(plan: &mut Plan<'_>, named: Vec<PathBuf>) -> Result<Changes> {
    let (is_search, mut changes, mut has_servers) = (named.is_empty(), Vec::new(), false);
    for path in if is_search { clients::find() } else { named } {
        let client = match ClientFile::read(&path) {
            Err(error) if is_search => {
                warn(error);
                continue;
            }
            read => read?,
        };
        has_servers |=
            client.lists().iter().any(|keys| client.list(keys).is_some_and(|list| !list.is_empty()));
        let rewrites = client
            .lists()
            .into_iter()
            .filter_map(|keys| plan.rewrite(&client, keys).transpose())
            .collect::<Result<Vec<_>>>()?;
        changes.extend((!rewrites.is_empty()).then_some((client, rewrites)));
    }
    if !has_servers {
        let place = if is_search { "in any client's config" } else { "in that file" };
        let help = "name a config with --from FILE, or one server with `countersign init -- COMMAND…`";
        return Err(format!("found no MCP server {place}\n  help: {help}").into());
    }
    Ok(changes)
}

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

fn from_command(plan: &mut Plan<'_>, options: &Init, named: Vec<PathBuf>) -> Result<Changes> {
    let (name, here) =
        (options.name.clone().unwrap_or_else(|| name_of(&options.command)), std::env::current_dir()?);
    let mut entry = json!({ "command": options.command[0], "args": options.command[1..] });
    // The IDE will start it from some other folder.
    if options.command[1..].iter().any(|arg| Path::new(arg).is_relative() && Path::new(arg).exists()) {
        entry["cwd"] = here.to_string_lossy().into();
    }
    let (alias, variables) = plan.admit(Direct::new(&name, &entry, &here))?;
    if named.is_empty() {
        let mut entry = plan.blank_entry(&[])?;
        entry["args"][4] = alias.as_str().into();
        if !variables.is_empty() {
            entry["env"] =
                variables.keys().map(|name| (name.clone(), "<the value from your command>")).collect();
        }
        if options.write {
            warn("no client config is changed, since none is named with --from");
        }
        say!(
            "Put this in your IDE's MCP config, in place of any entry for the server itself. \
             If the gate's entry is there already, add `{alias}` to its --only.\n"
        );
        output::json(&json!({ "mcpServers": { "countersign": entry } }))?;
        say!();
    }
    let change = |path: PathBuf| {
        let client = ClientFile::read(&path)?;
        let usual = if client_file::is_toml(&path) { "mcp_servers" } else { "mcpServers" };
        let keys = client.lists().into_iter().next().unwrap_or_else(|| vec![usual.into()]);
        let is_direct = |old: &Value| {
            old["command"] == entry["command"] && *old.get("args").unwrap_or(&json!([])) == entry["args"]
        };
        let direct = client
            .list(&keys)
            .into_iter()
            .flatten()
            .find(|(_, old)| is_direct(old))
            .map(|(name, _)| name.clone());
        let rewrite =
            plan.route(&client, keys, vec![(direct.unwrap_or_default(), alias.clone(), variables.clone())])?;
        Ok((client, vec![rewrite]))
    };
    named.into_iter().map(change).collect()
}

async fn list_tools(config: &Arc<Config>, plan: Plan<'_>) -> Vec<Addition> {
    let (mut additions, mut servers) = (Vec::new(), Vec::new());
    for (alias, (direct, imported)) in plan.new {
        let server = config.server_from(&alias, &direct.entry).map(|mut server| {
            if let Endpoint::Program(program) = &mut server.endpoint {
                program.secrets.extend(imported.secrets.iter().map(Secret::new));
            }
            servers.push(server);
        });
        additions.push((server.err(), imported.secrets, alias, imported.entry));
    }
    let mut probed = probe::tools_of(config, servers).await.into_iter();
    let addition =
        |(error, secrets, alias, entry): (Option<crate::config::Diagnostic>, Vec<String>, String, Object)| {
            let tools = error
                .map(|error| Err(error.message))
                .or_else(|| probed.next())
                .unwrap_or_else(|| Err(String::new()));
            Addition {
                alias,
                entry,
                tools: tools
                    .map_err(|cause| secrets.iter().fold(cause, |cause, secret| cause.replace(secret, MASK))),
            }
        };
    additions.into_iter().map(addition).collect()
}

fn summarise(config: &Config, additions: &[Addition]) {
    say!("\nWrote {BOLD}{}{BOLD:#}:", config.sources.config.display());
    for addition in additions {
        let (alias, tools) = (&addition.alias, addition.named_tools());
        let reading: Vec<_> =
            tools.iter().filter(|(_, only_reads)| *only_reads).map(|(name, _)| *name).collect();
        match &addition.tools {
            Err(cause) => {
                say!("  {alias}: every tool needs approval. It did not start: {}", text::one_line(cause))
            }
            Ok(_) if reading.is_empty() => say!("  {alias}: every tool needs approval."),
            Ok(_) => say!(
                "  {alias}: every tool needs approval, except those that call themselves read-only: {}.",
                text::one_line(&reading.join(", "))
            ),
        }
    }
    for finding in config.exposures(
        &config.targets().filter_map(|target| config.server_in_outline(target)).collect::<Vec<_>>(),
    ) {
        let (Finding::Fault(warning) | Finding::Warning(warning) | Finding::Note(warning)) = finding;
        warn(warning);
    }
}

/// Shows only the entries that change, with secrets masked. The rest of the file may hold others.
fn show(client: &ClientFile, rewrites: &[Rewrite]) {
    for rewrite in rewrites {
        let removed = client
            .list(&rewrite.keys)
            .into_iter()
            .flatten()
            .filter(|(name, _)| rewrite.removed.contains(name));
        let masked = |(name, entry): (&String, &Value)| (name.clone(), secrets::masked("", entry));
        let (before, after): (Object, Object) =
            (removed.map(masked).collect(), rewrite.added.iter().map(masked).collect());
        say!(
            "\n{BOLD}{}{BOLD:#}, under {}:",
            client.path.display(),
            text::one_line(&rewrite.keys.join(" → "))
        );
        output::diff(&json::pretty(&before), &json::pretty(&after));
    }
}

async fn offer_pairing(sources: &Sources) -> Result {
    let is_wanted = async || {
        terminal::ask("\nPair a browser now, so that a held call's link can decide it? [Y/n]")
            .await
            .is_some_and(|answer| !answer.to_lowercase().starts_with('n'))
    };
    if crate::gate::has_terminal() && is_wanted().await {
        return pairing::pair(sources, None, true).await;
    }
    say!("To decide in a browser, pair it once: {}", sources.command("pair"));
    Ok(())
}
