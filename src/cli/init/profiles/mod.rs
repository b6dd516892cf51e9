//! What is known of popular servers' tools. `init` writes it into the policy, and nothing else reads it.
//!
//! A profile fits a server that has all its `tools`. Those in `passes` only read, whatever their arguments.
//! Each of its `rules` gives a tool's `approval`, in which `within: FOLDERS` stands for the project and the
//! folders on the server's command line. A name may hold `*`.
//!
//! `stateful` and `previews` go to the server's entry. In a preview, `tool: ITSELF` is the held tool, and one with
//! `described_as` is only for a tool whose description has those words.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;

use crate::action::Object;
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
    #[serde(default)]
    pub stateful: bool,
    #[serde(default)]
    previews: IndexMap<String, Vec<Object>>,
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

    /// A key may be several names, with spaces between them.
    pub fn previews(&self, tool: &str, description: &str) -> Vec<Object> {
        let own = self.previews.iter().filter(|(names, _)| names.split(' ').any(|name| matches(name, tool)));
        let fitted = |preview: &Object| {
            let mut preview = preview.clone();
            preview.retain(|_, value| !value.is_null());
            let words = preview.shift_remove("described_as").unwrap_or_default();
            if preview.get("tool").is_some_and(|own| own == "ITSELF") {
                preview["tool"] = tool.into();
            }
            description.contains(words.as_str().unwrap_or_default()).then_some(preview)
        };
        own.flat_map(|(_, previews)| previews).filter_map(fitted).collect()
    }

    pub fn rule(&self, tool: &str) -> Option<&Rule> {
        self.rules.iter().find(|rule| matches(&rule.name, tool))
    }
}
