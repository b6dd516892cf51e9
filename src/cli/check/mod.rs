//! `check`: every fault that can be found before a call, and each tool's effective rule.

mod services;

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexSet;
use serde::Serialize;
use serde_json::{Value, json};

use self::services::PhoneRow;
use super::args::Check;
use super::hook::{self, HookStatus};
use super::output::{self, BAD, DIM, GOOD, WARN};
use super::{Result, probe, servers};
use crate::action::{Call, Kind, Object, Risk};
use crate::config::{Config, Diagnostic, Finding, Sources, own_folders};
use crate::formats::text;
use crate::gate::Rules;
use crate::policy::{Case, Effect, Policy, Rule, Schema, Target};
use crate::upstream::Catalog;
use crate::web::{Port, Web};

#[derive(Serialize)]
struct Row {
    server: String,
    tool: String,
    /// Empty also if the server was not asked for its tools.
    arguments: Vec<String>,
    rule: String,
}

pub async fn run(sources: &Sources, options: &Check) -> Result {
    let offline = options.offline;
    let config = Arc::new(Config::load(sources)?);
    let (rules, mut findings) = (Rules::of(config.clone()), config.findings.clone());
    // Offline, the variables may well be ones that only the IDE has.
    let finding = |error: Diagnostic| {
        if offline && error.is_unset_variable() { Finding::Note(error) } else { Finding::Fault(error) }
    };
    let settings = [
        config.database().err(),
        config.channels().err(),
        Web::validate(&config).err(),
        Port::to_serve(&config).err(),
        config.configured_keys().err(),
    ];
    findings.extend(settings.into_iter().flatten().map(finding));
    let (gates, mut servers, mut unset) = (servers::Gates::default(), Vec::new(), HashMap::new());
    for target in config.enabled_targets() {
        match servers::reach(&config, &gates, target) {
            Ok(reachable) => {
                unset.insert(&target.alias, reachable.unset);
                servers.push(reachable.server);
            }
            // Someone else's file, which has yet to be given a --runtime.
            Err(Finding::Fault(error)) if offline && config.runtime.servers.is_empty() => {
                findings.push(Finding::Warning(error))
            }
            Err(Finding::Fault(error)) => findings.push(finding(error)),
            Err(other) => findings.push(other),
        }
    }
    findings.extend(servers::outdated_entries(&config, &gates));
    findings.extend(servers::ungated_entries(&config, &gates));
    findings.extend(config.exposures(&servers));
    findings.extend(config.policy.rules_without_effects().into_iter().map(Finding::from));
    let started = servers.clone();
    findings.dedup();

    let aliases: Vec<_> = servers.iter().map(|server| server.alias.clone()).collect();
    let (probed, tried) = if offline {
        Default::default()
    } else {
        tokio::join!(probe::try_out(&config, servers), services::try_out(&config))
    };
    findings.extend(tried.findings);
    let mut rows = Vec::new();
    for target in &config.policy.targets {
        match aliases
            .iter()
            .zip(&probed)
            .find(|(alias, _)| target.kind == Kind::McpTool && **alias == target.alias)
        {
            Some((alias, Ok((catalog, warnings)))) => {
                let entry = config.required_entry(target)?;
                findings.extend(warnings.iter().map(|warning| {
                    Finding::Warning(entry.error(format!("the server `{alias}`: {warning}")))
                }));
                findings.extend(rules.faults(&catalog.list).into_iter().map(Finding::Fault));
                for server in started.iter().filter(|server| server.alias == *alias) {
                    findings.extend(config.free_reach(server, &catalog.list.tools));
                }
                findings.extend(advice(&config, target, &catalog.list.tools));
                rows.extend(
                    catalog.list.tools.iter().map(|tool| row(&config, &rules, target, tool, Some(catalog))),
                );
            }
            unlisted => {
                if let Some((alias, Err(cause))) = unlisted {
                    let error = config
                        .required_entry(target)?
                        .error(format!("the server `{alias}` cannot be reached: {cause}"));
                    findings.push(match unset[alias].first() {
                        Some(reference) => Finding::Warning(error.help(format!(
                            "its entry uses {reference}, which only the client may have a value for"
                        ))),
                        None => Finding::Fault(error),
                    });
                }
                let named: Vec<_> =
                    named_tools(target).into_iter().map(|name| json!({ "name": name })).collect();
                findings.extend(advice(&config, target, &named));
                rows.extend(named.iter().map(|tool| row(&config, &rules, target, tool, None)));
            }
        }
    }
    let hooks = hook_standings(&config)?;
    findings.extend(hooks.iter().flat_map(hook_findings));
    let slips: IndexSet<_> = hooks
        .iter()
        .filter(|hook| hook.installed)
        .flat_map(|hook| config.policy.slips_for(hook.client))
        .collect();
    findings.extend(slips.into_iter().map(|slip| {
        Finding::Fault(Diagnostic::new("", slip).help("until that is mended, the hook blocks those calls"))
    }));
    report(&rows, &hooks, &tried.phones, &findings, options)
}

/// For each client that has the hook, or that the user has and the policy has rules for.
fn hook_standings(config: &Config) -> Result<Vec<HookStatus>> {
    let has_rules = config.policy.has_rules_for_clients_tools();
    let setups = hook::setups(&std::env::current_dir()?);
    let standings = setups.iter().map(|setup| (setup.standing(config), setup.is_present()));
    let told = standings.filter(|(standing, is_present)| standing.installed || (has_rules && *is_present));
    Ok(told.map(|(standing, _)| standing).collect())
}

fn hook_findings(standing: &HookStatus) -> Vec<Finding> {
    let warning =
        |message: String, help: &str| Finding::Warning(Diagnostic::new(standing.title, message).help(help));
    let off = standing.cause.iter().map(|cause| match standing.is_broken {
        true => Finding::Fault(
            Diagnostic::new(standing.title, "the hook cannot start, so every call is blocked").help(cause),
        ),
        false => warning("the hook is not in force, so its own tools are not gated".into(), cause),
    });
    let gaps = standing.gaps.iter().map(|gap| {
        warning(format!("the hook has a gap: {gap}"), "`countersign init --hooks` shows one that has none")
    });
    let mut findings: Vec<_> = off.chain(gaps).collect();
    if standing.installed
        && let Some(why) = standing.why_key_is_reached
    {
        findings.push(warning("a program that the agent's shell runs can reach the signing key".into(), why));
    }
    findings
}

/// Each piece once, however many tools its rule covers.
fn advice(config: &Config, target: &Target, tools: &[Value]) -> Vec<Finding> {
    let mut advice = Vec::new();
    for definition in tools {
        let call = Call::mcp(&target.alias, definition["name"].as_str().unwrap_or_default(), Object::new());
        let call = Call { kind: target.kind, folders: own_folders(), ..call };
        for finding in config.policy.advice(Case { call: &call, definition }).into_iter().map(Finding::from) {
            if !advice.contains(&finding) {
                advice.push(finding);
            }
        }
    }
    advice
}

/// What the file itself names, for want of the server's own list.
fn named_tools(target: &Target) -> Vec<&str> {
    match (&target.entries, target.kind) {
        (_, Kind::LocalTool | Kind::LocalAgent) => vec![&target.alias],
        (Some(entries), _) => {
            entries.iter().map(|entry| entry.name.as_str()).collect::<IndexSet<_>>().into_iter().collect()
        }
        (None, _) => vec!["*"],
    }
}

fn row(
    config: &Config,
    rules: &Rules,
    target: &Target,
    definition: &Value,
    catalog: Option<&Catalog>,
) -> Row {
    let (policy, tool) = (&config.policy, definition["name"].as_str().unwrap_or_default());
    let call = Call { kind: target.kind, ..Call::mcp(&target.alias, tool, Object::new()) };
    let case = Case { call: &call, definition };
    let entry = if target.kind == Kind::McpTool { config.server_entry(&target.alias) } else { None };
    let is_suspect = catalog.is_some_and(|catalog| !rules.doubts(&catalog.list, tool).is_empty());
    let doubt = (policy.doubt.is_some() || target.doubt_about(tool).is_some() || is_suspect)
        .then(|| "hold (fault in the policy file)".to_owned());
    let own = target
        .approvals(tool)
        .filter_map(|applied| Some(format!("hold{}", applied.approval.trigger.as_ref()?)))
        // Beside a fault, which holds every call, a plain `hold` adds nothing.
        .filter(|own| doubt.is_none() || own != "hold");
    let risk = policy.risk(case);
    let governed = describe_rules(policy, case, &risk);
    let applying: Vec<_> = doubt.clone().into_iter().chain(own).chain(governed).collect();
    let rule = match entry {
        Some(entry) if entry.disabled => "disabled".into(),
        _ if !target.lists(tool) || (target.kind == Kind::McpTool && !rules.offers(&target.alias, tool)) => {
            "hidden".into()
        }
        _ if applying.is_empty() => "pass".into(),
        _ => applying.join("; "),
    };
    let arguments = Schema(&definition["inputSchema"]).names().map(str::to_owned).collect();
    Row { server: target.alias.clone(), tool: tool.to_owned(), arguments, rule }
}

/// The governance rules over a tool.
fn describe_rules(policy: &Policy, case: Case<'_>, risk: &Risk) -> Vec<String> {
    let describe = |rule: &Rule, when: &str| match &rule.effect {
        Effect::Deny => format!("deny{when}{} ({})", rule.trigger, rule.name),
        Effect::RequireApproval(need) => format!(
            "hold{when}{} ({}: {})",
            rule.trigger,
            rule.name,
            need.describe(need.approvers.quorum, Some("the requester"))
        ),
    };
    let mut rules: Vec<_> = policy.rules_over(case, risk).map(|rule| describe(rule, "")).collect();
    let exceptions = policy.exceptions(case);
    let meanings: Vec<_> = exceptions
        .iter()
        .flat_map(|unless| unless.demands())
        .filter_map(|(_, demand)| demand.meaning.as_ref())
        .collect();
    for rule in policy.rules_over_effects(case, risk) {
        let tags = &rule.selector.risk_tags;
        if tags.iter().any(|tag| meanings.iter().any(|meaning| meaning.can_find(tag))) {
            rules.push(describe(rule, &format!(" on {}", tags.join(" or "))));
        }
    }
    rules
}

fn print_tools(rows: &[Row], with_arguments: bool) {
    let cells = rows
        .iter()
        .map(|row| [row.server.clone(), row.tool.clone(), row.arguments.join(", "), row.rule.clone()]);
    if with_arguments {
        output::table(["SERVER", "TOOL", "ARGUMENTS", "RULE"], cells);
    } else {
        output::table(["SERVER", "TOOL", "RULE"], cells.map(|[server, tool, _, rule]| [server, tool, rule]));
    }
}

fn report(
    rows: &[Row],
    hooks: &[HookStatus],
    phones: &[PhoneRow],
    findings: &[Finding],
    options: &Check,
) -> Result {
    let levelled = findings.iter().map(|finding| match finding {
        Finding::Fault(diagnostic) => ("fault", BAD, diagnostic),
        Finding::Warning(diagnostic) => ("warning", WARN, diagnostic),
        Finding::Note(diagnostic) => ("warning", DIM, diagnostic),
    });
    let faults = findings.iter().filter(|finding| matches!(finding, Finding::Fault(_))).count();
    if options.format.json {
        let findings = levelled.map(|(level, _, found)| {
            json!({ "level": level, "place": found.place, "message": found.message, "help": found.help })
        });
        output::json(&json!({
            "ok": faults == 0,
            "tools": rows,
            "hooks": hooks,
            "phones": phones,
            "findings": findings.collect::<Vec<_>>(),
        }))?;
    } else {
        if !rows.is_empty() {
            print_tools(rows, options.arguments);
            say!();
        }
        if !hooks.is_empty() {
            let row = |hook: &HookStatus| {
                let (state, key) = (
                    if hook.in_force { "in force" } else { "not in force" },
                    if hook.shell_reaches_key { "within reach" } else { "hidden by the sandbox" },
                );
                [hook.title, state, key].map(str::to_owned)
            };
            output::table(["CLIENT", "HOOK", "SIGNING KEY"], hooks.iter().map(row));
            say!();
        }
        if !phones.is_empty() {
            let row = |phone: &PhoneRow| {
                let or_dash = |value: &Option<String>| value.clone().unwrap_or_else(|| "-".into());
                [phone.reviewer.clone(), phone.server.clone(), or_dash(&phone.after), or_dash(&phone.address)]
            };
            output::table(["PHONE OF", "SERVER", "AFTER", "LINKS OPEN AT"], phones.iter().map(row));
            say!();
        }
        for (level, style, found) in levelled {
            say!("{style}{level}:{style:#} {found}");
        }
        if faults == 0 {
            say!("{GOOD}No faults.{GOOD:#}");
        }
    }
    if faults == 0 { Ok(()) } else { Err(format!("found {}", text::count(faults, "fault")).into()) }
}
