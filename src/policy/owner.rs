//! The rules in the agent's own file: its `action_space`.

use serde_json::Value;

use super::meaning::Reading;
use super::{NamePattern, Scope, Step, Template, Trigger, Verdict};
use crate::action::{Kind, Need};

/// An MCP server, a local tool, or a local or remote agent.
#[derive(Clone, Debug)]
pub struct Target {
    pub kind: Kind,
    pub alias: String,
    pub server_ref: Option<String>,
    pub place: String,
    pub approval: Option<Approval>,
    /// The allowed tools or skills. `None` allows all.
    pub entries: Option<Vec<Entry>>,
    /// A fault in this entry, for which all its calls are held.
    pub doubt: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: NamePattern,
    pub place: String,
    /// `None` inherits the target's.
    pub approval: Option<Approval>,
    pub doubt: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Approval {
    /// `None` is `approval: false`.
    pub trigger: Option<Trigger>,
    pub template: Option<Template>,
    pub place: String,
    /// An unknown key in it, for which its condition is not trusted.
    pub doubt: Option<String>,
    /// As its file has it.
    pub written: Value,
}

/// An approval that governs a tool, and where it comes from.
pub struct Applied<'a> {
    pub approval: &'a Approval,
    pub scope: Scope,
    entry: Option<&'a Entry>,
}

impl Target {
    /// The entries that speak for a tool: an exact name beats a pattern.
    fn entries_for<'a>(&'a self, tool: &'a str) -> impl Iterator<Item = &'a Entry> {
        let matching = move || self.entries.iter().flatten().filter(move |entry| entry.name.matches(tool));
        let has_exact = matching().any(|entry| entry.name.is_exact());
        matching().filter(move |entry| entry.name.is_exact() == has_exact)
    }

    pub fn lists(&self, tool: &str) -> bool {
        self.entries.as_ref().is_none_or(|entries| entries.iter().any(|entry| entry.name.matches(tool)))
    }

    /// The approvals that govern a tool. Of several, the strictest wins.
    pub fn approvals<'a>(&'a self, tool: &'a str) -> impl Iterator<Item = Applied<'a>> {
        let blanket = move || {
            let scope = if matches!(self.kind, Kind::LocalTool | Kind::LocalAgent) {
                Scope::OneTool
            } else {
                Scope::ManyTools
            };
            self.approval.as_ref().map(|approval| Applied { approval, scope, entry: None })
        };
        let listed = self.entries_for(tool).filter_map(move |entry| match &entry.approval {
            Some(approval) => {
                let scope = Scope::of(std::slice::from_ref(&entry.name));
                Some(Applied { approval, scope, entry: Some(entry) })
            }
            None => blanket(),
        });
        listed.chain(self.entries.is_none().then(blanket).flatten())
    }

    /// A fault in the file that could have governed this tool.
    pub fn doubt_about<'a>(&'a self, tool: &'a str) -> Option<&'a str> {
        let mut doubts = (self.doubt.iter())
            .chain(self.entries_for(tool).filter_map(|entry| entry.doubt.as_ref()))
            .chain(self.approvals(tool).filter_map(|applied| applied.approval.doubt.as_ref()));
        doubts.next().map(String::as_str)
    }

    pub(super) fn rule_name(&self, applied: &Applied<'_>) -> String {
        applied.entry.map_or_else(|| self.alias.clone(), |entry| format!("{}.{}", self.alias, entry.name))
    }

    pub(super) fn judge(&self, reading: &Reading<'_>) -> Verdict {
        let tool = &reading.case.call.tool;
        if !self.lists(tool) {
            return Verdict::Hidden;
        }
        let doubt = self.doubt_about(tool).map(Need::in_doubt);
        let held = self.approvals(tool).filter_map(|applied| {
            let why = applied.approval.trigger.as_ref()?.reason(reading, applied.scope)?;
            Some(Need::anyone(self.rule_name(&applied), why))
        });
        held.chain(doubt).map(Verdict::hold).fold(Verdict::Pass, Verdict::and)
    }

    pub(super) fn template<'a>(&'a self, reading: &Reading<'a>) -> Option<&'a Template> {
        let applies = |applied: &Applied<'_>| {
            applied
                .approval
                .trigger
                .as_ref()
                .is_some_and(|trigger| trigger.reason(reading, applied.scope).is_some())
        };
        self.approvals(&reading.case.call.tool)
            .filter(applies)
            .find_map(|applied| applied.approval.template.as_ref())
    }

    pub(super) fn explain(&self, reading: &Reading<'_>) -> Vec<Step> {
        let step = |applied: Applied<'_>| {
            let step = |effect| Step::new(self.rule_name(&applied), &applied.approval.place, effect);
            match &applied.approval.trigger {
                Some(trigger) => trigger.explain(reading, applied.scope, step("hold")),
                None => step("pass"),
            }
        };
        self.approvals(&reading.case.call.tool).map(step).collect()
    }
}
