//! Starts the new servers to list their tools, and tells what the policy's draft makes of them.

use super::plan::Plan;
use super::policy_file::NewRules;
use super::tool_rules::{self, ToolRule};
use crate::cli::output::{BOLD, warn};
use crate::cli::probe;
use crate::config::Config;
use crate::formats::text;

pub async fn list_tools(config: &Config, plan: &mut Plan<'_>) -> Vec<NewRules> {
    let new = std::mem::take(&mut plan.new);
    let servers = new.values().filter_map(|new| new.server.clone().ok()).collect();
    let mut probed = probe::tools_of(config, servers).await.into_iter();
    let mut new_servers = Vec::new();
    for (alias, new) in new {
        let tools = match &new.server {
            Ok(_) => probed.next().unwrap_or_else(|| Err(String::new())),
            Err(why) => Err(why.clone()),
        };
        let server = new.server.ok();
        let rules = server
            .as_ref()
            .zip(tools.as_ref().ok())
            .map(|(server, catalog)| tool_rules::draft(server, &catalog.list.tools));
        new_servers.push(NewRules {
            alias,
            entry: new.settings,
            tools,
            rules: rules.unwrap_or_default(),
            server,
        });
    }
    new_servers
}

pub fn summarise(config: &Config, new_servers: &[NewRules]) {
    say!("\nWrote {BOLD}{}{BOLD:#}:", config.sources.config.display());
    for addition in new_servers {
        let (alias, rules) = (&addition.alias, &addition.rules);
        let named = |wanted: fn(&ToolRule) -> bool| {
            text::one_line(
                &rules
                    .tools
                    .iter()
                    .filter(|(_, rule)| wanted(rule))
                    .map(|(name, _)| name.as_str())
                    .collect::<Vec<_>>()
                    .join(", "),
            )
        };
        let (reading, partly) =
            (named(|rule| matches!(rule, ToolRule::Passes)), named(ToolRule::passes_some));
        match &addition.tools {
            Err(cause) => {
                let what = if addition.server.is_some() { "did not start" } else { "was not started" };
                say!("  {alias}: every tool needs approval. It {what}: {}", text::one_line(cause))
            }
            Ok(_) if reading.is_empty() && partly.is_empty() => say!("  {alias}: every tool needs approval."),
            Ok(_) if reading.is_empty() => say!("  {alias}: calls need approval, except as follows."),
            Ok(_) => match &rules.profile {
                Some(title) => say!(
                    "  {alias}: every tool needs approval, except those of {title} that only read: {reading}."
                ),
                None => say!(
                    "  {alias}: every tool needs approval, except those that call themselves read-only: {reading}."
                ),
            },
        }
        if !partly.is_empty() {
            say!(
                "    Calls to these pass if their arguments show that they only read, or are a dry run: {partly}."
            );
        }
        let likely = named(|rule| matches!(rule, ToolRule::Likely(_)));
        if !likely.is_empty() {
            say!("    These have a line to uncomment, for calls that seem only to read: {likely}.");
        }
    }
    let servers: Vec<_> = new_servers.iter().filter_map(|addition| addition.server.clone()).collect();
    for finding in config.exposures(&servers) {
        warn(finding.into_diagnostic());
    }
}
