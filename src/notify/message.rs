//! What a channel may say about an action. Only a channel with `reviewer:` gets what decides.

use serde_json::{Value, json};

use crate::action::{Action, Secret, Subject, text, time};
use crate::config::Channel;
use crate::gate::{Gate, Letter};
use crate::store::Topic;

pub const REQUESTED: &str = "approval.requested";
pub const RESOLVED: &str = "approval.resolved";

pub const CUT_NOTICE: &str = "[Cut short here. Open the page and read all of it before you decide.]";

pub struct Message<'a> {
    gate: &'a Gate,
    pub action: &'a Action,
    pub topic: Topic,
    /// The same in every attempt.
    pub id: String,
    pub link: Option<String>,
    pub code: Option<Secret>,
}

impl<'a> Message<'a> {
    pub fn new(gate: &'a Gate, channel: &Channel, letter: &'a Letter) -> Self {
        let (action, delivery) = (&letter.action, &letter.delivery);
        let reviewer = channel.reviewer.as_ref().and_then(|name| gate.config.reviewer(name));
        let channel_part = crate::action::Digest::of_text(&channel.name);
        Self {
            gate,
            action,
            topic: delivery.topic,
            id: format!("msg_{}_{}_{}", action.id, delivery.seq, channel_part.short()),
            link: gate.link(Subject::Action(action.id.clone()), reviewer),
            code: reviewer.and_then(|reviewer| gate.code(action, reviewer)),
        }
    }

    /// The body of a webhook, and a command's input.
    pub fn event(&self) -> Value {
        let mut data = self.gate.view(self.action);
        data.review_url.clone_from(&self.link);
        data.code = self.code.as_ref().map(|code| code.expose().to_owned());
        let kind = if self.topic == Topic::Requested { REQUESTED } else { RESOLVED };
        json!({ "type": kind, "timestamp": time::stamp(self.gate.now()), "data": data })
    }

    pub fn question(&self) -> String {
        text::one_line(&self.action.message)
    }

    /// Who asks for what, and anything that should give a reviewer pause.
    pub fn context(&self) -> String {
        let action = self.action;
        let mut parts =
            vec![format!("{} asks to run {}", action.origin.agent.describe(), action.call.tool_id())];
        parts.extend(action.requirement.risk.labels());
        parts.extend(action.edit_summary());
        parts.extend(action.former_definition.iter().map(|_| "the tool's definition has changed".to_owned()));
        text::one_line(&parts.join(" · "))
    }

    pub fn arguments(&self) -> String {
        Some(self.action.argument_lines().join("\n"))
            .filter(|lines| !lines.is_empty())
            .unwrap_or_else(|| "(no arguments)".into())
    }
}

/// As much of `text` as fits `limit` once each character is weighed, and whether that was all of it.
pub fn fit(text: &str, limit: usize, weight: impl Fn(char) -> usize) -> (&str, bool) {
    let mut total = 0;
    let end = text.char_indices().find(|(_, c)| {
        total += weight(*c);
        total > limit
    });
    end.map_or((text, true), |(end, _)| (&text[..end], false))
}
