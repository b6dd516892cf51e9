//! Finds the `x-countersign` block, in the policy file or in a runtime file, and checks its values.

use super::governance::Governance;
use super::typed::{Variables, from_node};
use super::yaml::{self, Node};
use super::{AgentLinks, BLOCK, Diagnostic, Finding, InChat, Runtime, Sources, pasted};
use crate::formats::{json, text};
use crate::policy::Rule;

/// The settings, and the block's own governance rules.
pub fn read(
    root: &Node,
    sources: &Sources,

    findings: &mut Vec<Finding>,
) -> Result<(Runtime, Vec<Rule>), Diagnostic> {
    let misspelt = root
        .fields()?
        .iter()
        .find(|field| field.key != BLOCK && text::closest(&field.key, [BLOCK]).is_some());
    if let Some(field) = misspelt {
        return Err(Diagnostic::new(&field.place, format!("unknown key `{}`", field.key))
            .suggest(&field.key, &[BLOCK]));
    }
    let mut block = match (&sources.runtime, root.get(BLOCK)) {
        (Some(path), embedded) => {
            let ignored = |node: &Node| {
                Finding::Warning(
                    node.error(format!("`{BLOCK}` is ignored, since --runtime gives {}", path.display()))
                        .help("that goes for its `rules` too"),
                )
            };
            findings.extend(embedded.map(ignored));
            let file = yaml::read(path)?;
            if file.is_null() {
                return Err(file
                    .error("the runtime file is empty")
                    .help("write `servers: {}` if that is meant"));
            }
            file.get(BLOCK).cloned().unwrap_or(file)
        }
        (None, Some(embedded)) => embedded.clone(),
        (None, None) => return Ok(Default::default()),
    };
    pasted::normalise_block(&mut block, findings);
    let runtime: Runtime = from_node(&block, Variables::Expand)?;
    let mut rules = Vec::new();
    if let Some(inline) = block.get("rules").map(Governance::inline).transpose()? {
        rules = inline.rules;
        findings.extend(inline.findings);
    }
    for (name, entry) in &runtime.servers {
        entry.validate(name)?;
    }
    for channel in &runtime.notify {
        channel.validate()?;
    }
    let setting =
        |group: &str, key: &str| block.get(group).and_then(|group| group.get(key)).unwrap_or(&block);
    if !(8..=json::MAX_DEPTH).contains(&runtime.limits.json_depth) {
        return Err(setting("limits", "json_depth")
            .error("`json_depth` is out of range")
            .help(format!("use 8 to {}", json::MAX_DEPTH)));
    }
    if runtime.approvals.timeout.0.is_zero() {
        return Err(setting("approvals", "timeout")
            .error("with a `timeout` of 0, every action would expire at once")
            .help("give a duration such as 24h"));
    }
    let mut weakens = |key, message: &str| {
        findings.push(Finding::Warning(
            setting("approvals", key).error(message).help("remove the setting to require proof of a human"),
        ))
    };
    if runtime.approvals.in_chat == InChat::TrustClient {
        weakens(
            "in_chat",
            "with `trust_client`, an agent can approve its own calls unless its client asks a human first",
        );
    }
    if runtime.approvals.agent_links == AgentLinks::Bearer {
        weakens("agent_links", "with `bearer` links, an agent that can open a URL can approve its own calls");
    }
    for agent in runtime.agents.iter().filter(|agent| agent.trust_forms) {
        let message =
            format!("with `trust_forms`, whoever has the token of `{}` can approve its calls", agent.name);
        findings.push(Finding::Warning(
            agent.error(message).help("keep it only where the model can neither read nor use that token"),
        ));
    }
    if runtime.oidc.as_ref().is_some_and(|oidc| !oidc.form_clients.is_empty()) {
        let message = "with `form_clients`, whoever has a token of those clients can approve its calls";
        findings.push(Finding::Warning(
            setting("oidc", "form_clients")
                .error(message)
                .help("keep it only where the model can neither read nor use those tokens"),
        ));
    }
    Ok((runtime, rules))
}
