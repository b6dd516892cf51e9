//! Starts the new servers to list their tools, and tells what the policy's draft makes of them.

use super::plan::Plan;
use super::policy_file::Addition;
use crate::action::text;
use crate::cli::output::{BOLD, warn};
use crate::cli::probe;
use crate::config::Config;

pub async fn list_tools(config: &Config, plan: &mut Plan<'_>) -> Vec<Addition> {
    let new = std::mem::take(&mut plan.new);
    let servers = new.values().filter_map(|new| new.server.clone().ok()).collect();
    let mut probed = probe::tools_of(config, servers).await.into_iter();
    let mut additions = Vec::new();
    for (alias, new) in new {
        let tools = match &new.server {
            Ok(_) => probed.next().unwrap_or_else(|| Err(String::new())),
            Err(why) => Err(why.clone()),
        };
        additions.push(Addition { alias, entry: new.settings, tools, server: new.server.ok() });
    }
    additions
}

pub fn summarise(config: &Config, additions: &[Addition]) {
    say!("\nWrote {BOLD}{}{BOLD:#}:", config.sources.config.display());
    for addition in additions {
        let (alias, tools) = (&addition.alias, addition.named_tools());
        let reading: Vec<_> =
            tools.iter().filter(|(_, only_reads)| *only_reads).map(|(name, _)| *name).collect();
        match &addition.tools {
            Err(cause) => {
                let what = if addition.server.is_some() { "did not start" } else { "was not started" };
                say!("  {alias}: every tool needs approval. It {what}: {}", text::one_line(cause))
            }
            Ok(_) if reading.is_empty() => say!("  {alias}: every tool needs approval."),
            Ok(_) => say!(
                "  {alias}: every tool needs approval, except those that call themselves read-only: {}.",
                text::one_line(&reading.join(", "))
            ),
        }
    }
    let servers: Vec<_> = additions.iter().filter_map(|addition| addition.server.clone()).collect();
    for finding in config.exposures(&servers) {
        warn(finding.into_diagnostic());
    }
}
