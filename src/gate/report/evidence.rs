//! What a reviewer is told beside the call itself: its effects, its preview, and what led up to it.

use crate::action::{Action, Consequence, Mask, Object, RecentCall, Script, Weight};
use crate::formats::text;
use crate::preview::{self, Exhibit};

/// A surface with little room shows this many effects.
const FEW: usize = 3;
const LONGEST_EFFECT: usize = 240;

/// Starts each line that a server wrote, so that none can pose as the gate's own.
const QUOTED: &str = "│ ";

pub struct Evidence<'a> {
    action: &'a Action,
    /// The worst first.
    pub effects: Vec<Consequence>,
    pub exhibits: Vec<Exhibit>,
}

/// An argument that holds a command or SQL.
pub struct Steps<'a> {
    pub argument: &'a str,
    /// They add up to all of its text.
    pub lines: Vec<(&'a str, Weight)>,
}

impl<'a> Evidence<'a> {
    pub fn of(action: &'a Action) -> Self {
        Self::under(action, &action.mask)
    }

    pub(super) fn under(action: &'a Action, mask: &Mask) -> Self {
        let exhibits = preview::exhibits(action, mask);
        Self { action, effects: preview::consequences(action, &exhibits), exhibits }
    }

    pub fn scripts(&self) -> Vec<Steps<'a>> {
        let Action { outline, call, .. } = self.action;
        let steps = |script: &'a Script| {
            Some(Steps {
                argument: &script.argument,
                lines: script.lines(call.arguments.get(&script.argument)?.as_str()?),
            })
        };
        outline.scripts.iter().filter_map(steps).collect()
    }

    /// The arguments that are not among the [`Evidence::scripts`].
    pub fn other_arguments(&self, arguments: &Object) -> Object {
        let (scripts, mut others) = (self.scripts(), arguments.clone());
        others.retain(|name, _| scripts.iter().all(|script| script.argument != name));
        others
    }

    /// For a surface that shows the [`Evidence::scripts`] with it.
    pub fn question(&self) -> String {
        let Action { message, call, outline, .. } = self.action;
        if outline.scripts.is_empty() {
            message.clone()
        } else {
            crate::policy::without_script(message, call)
        }
    }

    /// What the second look found changed, a phrase each.
    pub fn changes(&self) -> Vec<String> {
        self.exhibits.iter().filter_map(Exhibit::change_in_brief).collect()
    }

    /// Each with what became of it, the oldest first.
    pub fn recent_calls(&self) -> Vec<(String, String)> {
        let word = |RecentCall { tool_id, argument, action, status, is_of_earlier_instance }: &RecentCall| {
            let value =
                argument.as_ref().map(|(_, value)| format!(" {}", self.action.call.folders.shorten(value)));
            let fate: String = match (action, status) {
                (None, _) => "passed".into(),
                (Some(_), None) => "held".into(),
                (Some(_), Some(status)) => status.as_str().replace('_', " "),
            };
            let when = if *is_of_earlier_instance { ", before its server restarted" } else { "" };
            (format!("{tool_id}{}", value.unwrap_or_default()), fate + when)
        };
        self.action.recent_calls.iter().map(word).collect()
    }

    /// The worst effects, and all that the preview says.
    pub(super) fn effect_lines(&self) -> Vec<String> {
        let is_previewed = |effect| self.exhibits.iter().any(|exhibit| exhibit.consequences.contains(effect));
        let kept =
            self.effects.iter().enumerate().filter(|(rank, effect)| *rank < FEW || is_previewed(effect));
        let mut lines: Vec<_> = kept.map(|(_, effect)| text::brief(&effect.words, LONGEST_EFFECT)).collect();
        let more = self.effects.len() - lines.len();
        lines.extend((more > 0).then(|| format!("And {}", text::count(more, "more effect"))));
        lines
    }

    /// What the effects do not already say of the preview.
    pub(super) fn preview_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for exhibit in self.exhibits.iter().filter(|exhibit| !exhibit.is_all_said()) {
            let change = exhibit.change_as_diff(0);
            let texts =
                change.map(|change| ("Changed in", change)).into_iter().chain([exhibit.body.fewest_lines()]);
            for (label, text) in texts.filter(|(_, text)| !text.is_empty()) {
                lines.push(format!("{label} {}:", exhibit.title));
                lines.extend(text.lines().map(|line| format!("{QUOTED}{line}")));
            }
        }
        lines
    }

    pub(super) fn context_lines(&self) -> Vec<String> {
        let reason = self.action.agent_reason.iter().map(|reason| format!("The agent says: “{reason}”"));
        let calls =
            self.recent_calls().into_iter().rev().map(|(call, fate)| format!("Earlier ({fate}): {call}"));
        reason.chain(calls).collect()
    }
}
