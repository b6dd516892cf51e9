//! What a reviewer sees of an action, and whether that is all of it. Every surface shows these parts.

use serde_json::Value;

use super::evidence::Evidence;
use crate::action::{Action, ActionId, Digest, IDEMPOTENCY_KEY, Mask, Object, Proof};
use crate::clients::{Bookkeeping, CLIENTS, UNKNOWN};
use crate::formats::text;

const LONGEST_ID: usize = 512;
const LONGEST_RECORD: usize = 8192;

const SUMMARY_LIMIT: usize = 600;

pub struct Presentation<'a> {
    action: &'a Action,
    /// It comes before the parts.
    pub evidence: Evidence<'a>,
    /// In the order in which to show them.
    pub parts: Vec<Part>,
}

pub enum Part {
    ToolChange {
        accepted: Value,
        current: Value,
    },
    Edit {
        editor: String,
        before: Object,
        after: Object,
    },
    Arguments(Object),
    /// Where a client would run its own tool.
    Folder(String),
    /// For an ask, the input of the agent that delegates.
    ParentInput(Object),
    /// The request's other parameters, which the server gets too.
    AlsoSent(Object),
    Bookkeeping(Object),
}

/// How much a surface can show.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Room {
    /// A page, a terminal, or JSON for a program.
    Unlimited,
    ChatForm,
    Slack,
    Ntfy,
    InboxRow,
    PendingList,
}

/// A presentation as plain text that fits a room, with nothing hidden in it.
pub struct Fitted<'a> {
    pub question: String,
    /// What the call will do, a line each, the worst first.
    pub effects: String,
    /// Who asks for what, and anything that should give a reviewer pause.
    pub summary: String,
    /// A line for each value.
    pub details: String,
    pub preview: String,
    /// As much of the agent's reason and its earlier calls as there is room left for.
    pub context: String,
    /// `None` if anything that a decision rests on was left out.
    pub whole: Option<Whole<'a>>,
}

/// Proof that all of an action is being shown. A button, a code and a form's `approve` each take one.
#[derive(Clone, Copy)]
pub struct Whole<'a>(pub(in crate::gate) &'a Action);

/// The version of an action that a reviewer had before them.
#[derive(Clone, Debug, Default)]
pub struct Shown {
    /// `None` means the first revision.
    pub digest: Option<Digest>,
    /// `Action::voidings`, from surfaces that can carry it. It tells apart an edit that was undone.
    pub voidings: Option<u32>,
}

impl Room {
    /// Where someone who was identified in this way is looking.
    pub(in crate::gate) fn of(proof: Proof) -> Self {
        match proof {
            Proof::Elicitation => Self::ChatForm,
            Proof::Slack => Self::Slack,
            Proof::Push => Self::Ntfy,
            // A code is given out only beside a whole presentation.
            Proof::Code => Self::Unlimited,
            Proof::PersonalLink
            | Proof::BearerLink
            | Proof::PairedDevice
            | Proof::SingleSignOn
            | Proof::ApiToken
            | Proof::Terminal
            | Proof::Webhook
            | Proof::TrustClient => Self::Unlimited,
            Proof::Command
            | Proof::ClientDialog
            | Proof::Grant
            | Proof::Agent
            | Proof::Policy
            | Proof::System => Self::Unlimited,
        }
    }

    /// How much fits, counted by [`Room::weight`]: for the question, and for all the rest.
    fn limits(self) -> (usize, usize) {
        match self {
            Self::Unlimited => (usize::MAX, usize::MAX),
            Self::ChatForm => (2000, 3000),
            // A text object holds 3,000 characters.
            Self::Slack => (2900, 2900),
            // Its link and its topic leave less still, which the channel works out.
            Self::Ntfy => (250, 1300),
            Self::InboxRow => (200, 480),
            Self::PendingList => (2000, 680),
        }
    }

    /// What a character takes up, once the surface has escaped it.
    fn weight(self, c: char) -> usize {
        match (self, c) {
            (Self::Slack, '&' | '<' | '>') => 5,
            (Self::Slack, _) => c.len_utf16(),
            (Self::Ntfy, '"' | '\\' | '\n') => 2,
            (Self::Ntfy, '&' | '<' | '>') => 6,
            (Self::Ntfy, _) => c.len_utf8(),
            _ => 1,
        }
    }

    /// What a text takes up.
    pub fn size(self, text: &str) -> usize {
        text.chars().map(|c| self.weight(c)).sum()
    }

    /// As much of the lines as fits what is `left`, which they then use up, and whether that is all of them.
    fn fill(self, lines: &[String], left: &mut usize) -> (String, bool) {
        if *left == 0 {
            return (String::new(), lines.is_empty());
        }
        // No character weighs less than one, so more than this could not be shown anyway.
        let most = left.saturating_add(2);
        let lines: Vec<_> = lines.iter().take(most).map(|line| text::brief(line, most)).collect();
        let (text, is_all) = self.cut(&lines.join("\n"), *left);
        *left = left.saturating_sub(self.size(&text));
        (text, is_all)
    }

    /// The text, or as much as fits `limit` with an ellipsis after it, and whether that is all of it.
    fn cut(self, text: &str, limit: usize) -> (String, bool) {
        let mut total = 0;
        for (at, c) in text.char_indices() {
            total += self.weight(c);
            if total > limit {
                return (format!("{}…", &text[..at]), false);
            }
        }
        (text.to_owned(), true)
    }
}

impl<'a> Presentation<'a> {
    pub fn of(action: &'a Action) -> Self {
        Self::showing(action, &action.mask)
    }

    /// With the masked values, once the audit trail has recorded who looks.
    pub(in crate::gate) fn unmasked(action: &'a Action) -> Self {
        Self::showing(action, &Mask::default())
    }

    fn showing(action: &'a Action, mask: &Mask) -> Self {
        let shown = |fields: &Object| mask.apply(fields);
        let (arguments, mut parts) = (shown(&action.call.arguments), Vec::new());
        if let Some(accepted) = &action.former_definition {
            parts.push(Part::ToolChange { accepted: accepted.clone(), current: action.definition.clone() });
        }
        if let Some(original) = &action.original {
            let editor = action.edited_by.clone().unwrap_or_default();
            parts.push(Part::Edit { editor, before: shown(original), after: arguments.clone() });
        }
        parts.push(Part::Arguments(arguments));
        parts.extend(action.call.working_folder().map(Part::Folder));
        parts.extend(action.call.parent_input.as_ref().map(|input| Part::ParentInput(shown(input))));
        let (also_sent, bookkeeping) = split_context(shown(&action.context));
        parts.extend((!also_sent.is_empty()).then_some(Part::AlsoSent(also_sent)));
        parts.extend((!bookkeeping.is_empty()).then_some(Part::Bookkeeping(bookkeeping)));
        Self { action, evidence: Evidence::under(action, mask), parts }
    }

    /// What should give a reviewer pause, a phrase each.
    pub fn cautions(&self) -> Vec<String> {
        let changes =
            self.evidence.changes().into_iter().map(|change| format!("Since it was approved: {change}"));
        changes.chain(self.action.cautions()).collect()
    }

    /// For a surface that shows every part in its own way.
    pub fn whole(&self) -> Option<Whole<'a>> {
        (!self.action.is_damaged).then_some(Whole(self.action))
    }

    pub fn fit(&self, room: Room) -> Fitted<'a> {
        self.fit_within(room, usize::MAX)
    }

    /// With no more than `at_most` for all but the question.
    pub fn fit_within(&self, room: Room, at_most: usize) -> Fitted<'a> {
        let (for_question, mut left) = room.limits();
        let for_summary = SUMMARY_LIMIT.max(left / 2).min(at_most);
        left = left.min(at_most);
        let asked = text::one_line(&self.action.message);
        let (question, has_whole_question) = room.cut(&asked, for_question);
        let (effects, has_every_effect) = room.fill(&self.evidence.effect_lines(), &mut left);
        let (summary, has_whole_summary) = room.cut(&self.summary(), for_summary.min(left));
        left = left.saturating_sub(room.size(&summary));

        let mut lines = Vec::from_iter((!has_whole_question).then_some(asked));
        let mut has_every_part = true;
        for part in &self.parts {
            match part {
                Part::ToolChange { accepted, current } if room == Room::Unlimited => {
                    lines.extend([format!("The tool was: {accepted}"), format!("It is now: {current}")]);
                }
                // It takes a diff to see what has changed.
                Part::ToolChange { .. } => has_every_part = false,
                Part::Arguments(fields) if fields.is_empty() => lines.push("(no arguments)".into()),
                Part::Arguments(fields) => lines.extend(field_lines("", fields)),
                Part::Folder(folder) => lines.push(format!("(in the folder) {folder}")),
                Part::ParentInput(fields) => lines.extend(field_lines("(delegating agent's input) ", fields)),
                Part::AlsoSent(fields) => lines.extend(field_lines("(also sent) ", fields)),
                // The summary names an edit.
                Part::Edit { .. } | Part::Bookkeeping(_) => {}
            }
        }
        let (details, has_whole_details) = room.fill(&lines, &mut left);
        let (preview, has_whole_preview) = room.fill(&self.evidence.preview_lines(), &mut left);
        let mut context = Vec::new();
        for line in self.evidence.context_lines().iter().map(|line| text::one_line(line)) {
            if let Some(rest) = left.checked_sub(room.size(&format!("\n\n{line}"))) {
                left = rest;
                context.push(line);
            }
        }
        let is_whole =
            has_every_effect && has_every_part && has_whole_summary && has_whole_details && has_whole_preview;
        let whole = if is_whole { self.whole() } else { None };
        Fitted { question, effects, summary, details, preview, context: context.join("\n"), whole }
    }

    fn summary(&self) -> String {
        let action = self.action;
        let mut parts =
            vec![format!("{} asks to run {}", action.origin.agent.describe(), action.call.tool_in_words())];
        parts.extend(action.badges());
        parts.extend(self.cautions());
        text::one_line(&parts.join(" · "))
    }
}

/// An odd name is quoted, so that it cannot pass for another name or for one of the gate's own labels.
fn field_lines(label: &str, fields: &Object) -> impl Iterator<Item = String> {
    fields.iter().map(move |(name, value)| {
        let is_plain = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-./".contains(c));
        if is_plain {
            format!("{label}{name}: {value}")
        } else {
            format!("{label}{}: {value}", Value::from(name.as_str()))
        }
    })
}

/// What clients put in `_meta` to keep track of their own calls. Nearly every call has some, and they do
/// not say what it does, so a surface with little room may leave them out.
fn bookkeeping_keys() -> impl Iterator<Item = (&'static str, Bookkeeping)> {
    let of_clients = [&UNKNOWN].into_iter().chain(&CLIENTS).flat_map(|client| client.habits.bookkeeping);
    std::iter::once((IDEMPOTENCY_KEY, Bookkeeping::Id)).chain(of_clients.copied())
}

/// Anything else under such a key is shown.
fn is_bookkeeping(value: &Value, kind: Bookkeeping) -> bool {
    match (kind, value) {
        (Bookkeeping::Record, _) => value.to_string().len() <= LONGEST_RECORD,
        (Bookkeeping::Id, Value::String(id)) => id.len() <= LONGEST_ID,
        (Bookkeeping::Id, other) => other.is_number() || other.is_null(),
    }
}

/// What a reviewer must see of a request's other parameters, and the client's bookkeeping.
fn split_context(mut context: Object) -> (Object, Object) {
    let mut bookkeeping = Object::new();
    // It asks only for the result to be delivered as a task.
    if context
        .get("task")
        .and_then(Value::as_object)
        .is_some_and(|task| task.iter().all(|(key, value)| key == "ttl" && value.is_number()))
    {
        bookkeeping.extend(context.shift_remove_entry("task"));
    }
    if let Some(Value::Object(meta)) = context.get_mut("_meta") {
        for (key, kind) in bookkeeping_keys() {
            if meta.get(key).is_some_and(|value| is_bookkeeping(value, kind)) {
                bookkeeping.extend(meta.shift_remove_entry(key));
            }
        }
        // It is of no interest even on a page.
        bookkeeping.shift_remove("progressToken");
        if meta.is_empty() {
            context.shift_remove("_meta");
        }
    }
    (context, bookkeeping)
}

impl Fitted<'_> {
    /// All but the question, in order, without the parts that are empty.
    pub fn sections(&self) -> Vec<&str> {
        let all = [&self.effects, &self.summary, &self.details, &self.preview, &self.context];
        all.into_iter().filter(|section| !section.is_empty()).map(String::as_str).collect()
    }
}

impl Whole<'_> {
    /// For a button or a checkbox that approves.
    pub fn tag(self) -> String {
        Shown::tag(self.0)
    }
}

impl Shown {
    pub fn of(action: &Action) -> Self {
        Self { digest: Some(action.digest.clone()), voidings: Some(action.voidings) }
    }

    /// Some version that an action no longer has.
    pub(in crate::gate) fn outdated() -> Self {
        Self { digest: Some("".into()), voidings: None }
    }

    /// Names an action and this version of it in one word.
    pub fn tag(action: &Action) -> String {
        format!("{}:{}:{}", action.id, action.digest, action.voidings)
    }

    pub fn from_tag(tag: &str) -> Option<(ActionId, Self)> {
        let mut parts = tag.split(':');
        Some((
            parts.next()?.into(),
            Self { digest: Some(parts.next()?.into()), voidings: Some(parts.next()?.parse().ok()?) },
        ))
    }

    pub(in crate::gate) fn is_current(&self, action: &Action) -> bool {
        *self.digest.as_ref().unwrap_or(&action.first_digest) == action.digest
            && self.voidings.is_none_or(|seen| seen == action.voidings)
    }
}
