//! What is known of popular servers' tools. `init` writes it into the policy, and nothing else reads it.
//!
//! A profile fits a server that has all its `tools`. Those in `passes` only read, whatever their arguments.
//! Each of its `rules` gives a tool's `approval`, in which `within: FOLDERS` stands for the project and the
//! folders on the server's command line. A name may hold `*`.

use serde::Deserialize;
use serde_json::Value;

use crate::config::yaml;
use crate::policy::NamePattern;

const FILES: [&str; 12] = [
    include_str!("dbhub.yaml"),
    include_str!("desktop-commander.yaml"),
    include_str!("filesystem.yaml"),
    include_str!("git.yaml"),
    include_str!("github.yaml"),
    include_str!("gmail.yaml"),
    include_str!("kubernetes.yaml"),
    include_str!("memory.yaml"),
    include_str!("notion.yaml"),
    include_str!("playwright.yaml"),
    include_str!("slack.yaml"),
    include_str!("sqlite.yaml"),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    pub title: String,
    tools: Vec<String>,
    passes: Vec<String>,
    #[serde(default)]
    rules: Vec<Rule>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    name: String,
    /// Becomes a comment.
    pub note: Option<String>,
    pub approval: Value,
}

fn matches(pattern: &str, tool: &str) -> bool {
    NamePattern::new(pattern).matches(tool)
}

impl Profile {
    pub fn of(tools: &[&str]) -> Option<Self> {
        let read = |text: &&str| serde_json::from_value::<Self>(yaml::parse(text, "").ok()?.to_json()).ok();
        let fits =
            |profile: &Self| profile.tools.iter().all(|own| tools.iter().any(|tool| matches(own, tool)));
        FILES.iter().filter_map(read).find(fits)
    }

    pub fn passes(&self, tool: &str) -> bool {
        self.passes.iter().any(|own| matches(own, tool))
    }

    pub fn rule(&self, tool: &str) -> Option<&Rule> {
        self.rules.iter().find(|rule| matches(&rule.name, tool))
    }
}
