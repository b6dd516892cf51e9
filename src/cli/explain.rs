//! `explain`: the verdict on a call, and the reasons for it. It sends no call and stores nothing.

use std::sync::Arc;

use serde_json::{Value, json};

use super::args::Explain;
use super::output::{self, BAD, BOLD, DIM, GOOD, WARN};
use super::{Result, probe, servers};
use crate::action::{Call, Kind, Need};
use crate::config::{Config, Diagnostic, Finding, Sources, own_folders};
use crate::formats::{json, text, time};
use crate::gate::Rules;
use crate::policy::{self, Case, Step, Target, Verdict};
use crate::upstream::Catalog;

pub async fn run(sources: &Sources, options: Explain) -> Result {
    let config = Arc::new(Config::load(sources)?);
    for finding in &config.findings {
        if let Finding::Fault(fault) = finding {
            output::warn(fault);
        }
    }
    let (policy, alias) = (&config.policy, &options.server);
    let aliases: Vec<_> = policy.targets.iter().map(|target| target.alias.as_str()).collect();
    let unknown = || Diagnostic::unknown_server("", alias, &aliases);
    let target = policy.targets.iter().find(|target| target.alias == *alias).ok_or_else(unknown)?;
    let mut call = Call {
        kind: target.kind,
        parent_input: options.parent_input.as_deref().map(json::parse_arguments).transpose()?,
        ..Call::mcp(alias, &options.tool, json::parse_arguments(&options.args)?)
    };
    let listed = if options.offline || target.kind != Kind::McpTool {
        None
    } else {
        look_up(&config, target, &call.tool).await?
    };
    let tool = listed.as_ref().and_then(|catalog| catalog.tool_named(&call.tool)).unwrap_or_default();
    call.folders = match (target.kind, servers::server(&config, target)) {
        (Kind::McpTool, Ok(server)) => server.folders(|name| tool.has_sibling(name)),
        _ => own_folders(),
    };
    let (rules, case) = (Rules::of(config.clone()), Case { call: &call, definition: &tool.definition });
    let verdict = rules.judge(&call, &[&tool.definition], listed.as_ref().map(|catalog| &*catalog.list))?;
    let message = matches!(verdict, Verdict::Hold(_)).then(|| rules.question(case, &rules.mask(&call)));
    let (risk, similar) = match &verdict {
        Verdict::Hold(requirement) => {
            (requirement.risk.labels(), rules.offer(case, requirement, &rules.mask(&call)))
        }
        _ => Default::default(),
    };
    let similar = similar.drawn().map(|similar| &similar.words);
    let (reasons, steps) = (reasons(&verdict, &config), policy.explain(case));
    if options.format.json {
        let rules: Vec<_> = steps.iter().map(step_json).collect();
        let answer = json!({
            "verdict": verdict.name(),
            "reasons": reasons,
            "risk": risk,
            "message": message,
            "similar": similar,
            "rules": rules,
        });
        return output::json(&answer);
    }
    let style = match verdict {
        Verdict::Pass => GOOD,
        Verdict::Hold(_) => WARN,
        Verdict::Deny(_) | Verdict::Hidden => BAD,
    };
    say!("{}: {style}{BOLD}{}{BOLD:#}", text::one_line(&call.tool_id()), verdict.name());
    for reason in &reasons {
        say!("  {}", text::one_line(reason));
    }
    if !risk.is_empty() {
        say!("  Its risk: {}.", text::one_line(&risk.join(", ")));
    }
    for step in &steps {
        print_step(step);
    }
    if let Some(message) = message {
        say!("\nThe reviewer is asked:\n  {}", text::one_line(&message));
    }
    if let Some(words) = similar {
        say!("A grant for similar calls would allow those {}.", text::one_line(words));
    }
    Ok(())
}

/// The server's list, which must have the tool, since its schema gives the defaults of missing arguments.
async fn look_up(config: &Arc<Config>, target: &Target, name: &str) -> Result<Option<Arc<Catalog>>> {
    let probed = match servers::server(config, target) {
        Ok(server) => probe::tools_of(config, vec![server]).await.remove(0),
        Err(error) => Err(error.headline()),
    };
    let Ok(catalog) =
        probed.inspect_err(|cause| output::warn(format!("judging without the tool's schema: {cause}")))
    else {
        return Ok(None);
    };
    let names: Vec<_> = catalog.list.tools.iter().filter_map(|tool| tool["name"].as_str()).collect();
    let absent = || {
        Diagnostic::new("", format!("`{}` has no tool `{name}`, so a call would be refused", target.alias))
            .suggest(name, &names)
    };
    catalog.tool_named(name).ok_or_else(absent)?;
    Ok(Some(catalog))
}

fn reasons(verdict: &Verdict, config: &Config) -> Vec<String> {
    match verdict {
        Verdict::Pass => vec!["No rule in the policy files holds this call.".into()],
        Verdict::Hidden => {
            vec!["The tool is not among the allowed ones: it is not listed, and a call is refused.".into()]
        }
        Verdict::Deny(denial) => vec![format!("The rule `{}` denies it: {}.", denial.rule, denial.why)],
        Verdict::Hold(requirement) => {
            let need = |need: &Need| {
                let approvers = need.describe(need.approvers.quorum, Some("the requester"));
                format!("The rule `{}` holds it for {approvers}: {}.", need.rule, need.why)
            };
            let now = jiff::Timestamp::now();
            let waits = time::between(now, requirement.expiry(now, config.runtime.approvals.timeout.0));
            requirement
                .needs
                .iter()
                .map(need)
                .chain([format!("It waits for up to {}.", time::rough(waits))])
                .collect()
        }
    }
}

fn step_json(step: &Step) -> Value {
    json!({
        "rule": step.rule,
        "place": step.place,
        "effect": step.effect,
        "result": step.truth.to_string(),
        "matchers": step.findings.iter().map(finding_json).collect::<Vec<_>>(),
        "unless": step.exceptions.iter().map(finding_json).collect::<Vec<_>>(),
    })
}

fn finding_json(found: &policy::Finding) -> Value {
    let mut shown =
        json!({ "group": found.group + 1, "check": found.check, "result": found.truth.to_string() });
    if let Some(fault) = &found.fault {
        shown["why"] = json!(fault);
    }
    if !found.effects.is_empty() {
        shown["effects"] = json!(found.effects);
    }
    shown
}

fn print_step(step: &Step) {
    let standing = if step.truth.applies() { "applies" } else { "does not apply" };
    say!(
        "\nRule {BOLD}{}{BOLD:#} ({}) {standing}  {DIM}{}{DIM:#}",
        text::one_line(&step.rule),
        step.effect,
        text::one_line(&step.place)
    );
    print_findings(&step.findings);
    if !step.exceptions.is_empty() {
        say!("  {DIM}unless{DIM:#}");
        print_findings(&step.exceptions);
    }
}

fn print_findings(findings: &[policy::Finding]) {
    for (index, found) in findings.iter().enumerate() {
        if index > 0 && findings[index - 1].group != found.group {
            say!("  {DIM}or{DIM:#}");
        }
        say!("  {:7}  {}", found.truth, text::one_line(&found.check));
        if let Some(fault) = found.fault.as_ref()
            && found.effects.iter().all(|effect| effect.covered_by.is_some())
        {
            say!("           {DIM}{}{DIM:#}", text::one_line(fault));
        }
        for own in found.effects.chunk_by(|a, b| a.step == b.step) {
            if !own[0].step.is_empty() {
                say!("           {BOLD}{}{BOLD:#}", text::one_line(&text::cut(&own[0].step, 200)));
            }
            for effect in own {
                let (style, cover) = effect
                    .covered_by
                    .as_ref()
                    .map_or((WARN, "NOT COVERED".into()), |by| (DIM, format!("covered by {by}")));
                say!(
                    "             {}  {style}{}{style:#}",
                    text::one_line(&effect.effect),
                    text::one_line(&cover)
                );
            }
        }
    }
}
