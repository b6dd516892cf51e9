//! An action's page: what the call will do, the question, the evidence, and two large buttons.

use maud::{Markup, html};
use serde_json::Value;

use super::diff::{self, Budget};
use super::layout::{Frame, badge, moment, time_left, tone};
use super::review::Opened;
use super::values::{self, marked};
use super::{Page, Visit, evidence, grants};
use crate::action::{Action, Outcome, Status, Subject};
use crate::formats::{json, text};
use crate::gate::{Detail, Evidence, Human, Part, Shown, Whole};
use crate::web::problem::Problem;

pub struct ActionPage<'a> {
    pub visit: &'a Visit,
    pub opened: &'a Opened,
    pub detail: Detail,
    /// Why the decision that was just posted did not count, and the reason that came with it.
    pub refusal: Option<Problem>,
    pub reason: Option<String>,
    pub budget: Budget,
}

/// Binds a form to the version of the action that its page shows.
pub fn version_fields(visit: &Visit, action: &Action) -> Markup {
    html! {
        (visit.csrf_field())
        input type="hidden" name="digest" value=(action.digest);
        input type="hidden" name="voidings" value=(action.voidings);
    }
}

impl<'a> ActionPage<'a> {
    pub fn new(visit: &'a Visit, opened: &'a Opened, detail: Detail) -> Self {
        Self { visit, opened, detail, refusal: None, reason: None, budget: Budget::for_a_page() }
    }

    fn here(&self, tail: &str) -> String {
        self.visit.to(&format!("{}{tail}", self.opened.path))
    }

    pub fn render(self) -> Page {
        let (action, now) = (&self.detail.action, self.visit.web.gate.now());
        let presentation = self.detail.presentation();
        let shown = &presentation.evidence;
        let content = html! {
            @if let Some(refusal) = &self.refusal { p.notice.bad role="alert" { (marked(&refusal.detail)) } }
            // The script never swaps what is being decided on. It shows this instead.
            p.notice.wait #changed role="alert" hidden data-shown=(Shown::tag(action)) {
                "This action has changed since you opened it. "
                a href=(self.here("")) { "Read the new version" }
            }
            p.topline #topline data-live {
                @if action.status == Status::AwaitingApproval {
                    span.quiet { "Awaiting approval" }
                } @else {
                    (badge(action.status))
                }
                @for label in action.badges() {
                    span.badge.calm { (marked(&label.replace('_', " "))) }
                }
                @if action.status.is_unsent() { span.quiet { (time_left(now, action.expires_at)) } }
            }
            (evidence::effects(shown))
            h1.question.led[!shown.effects.is_empty()] { (marked(&shown.question())) }
            div #standing data-live aria-live="polite" { (self.standing()) }
            (evidence::changes(shown, self.budget))
            div #agents-reason data-live { (evidence::agents_reason(action)) }
            @for script in &shown.scripts() { (evidence::steps(script)) }
            @for exhibit in &shown.exhibits { (evidence::preview(exhibit, self.budget)) }
            @for part in &presentation.parts { (self.part(part, shown)) }
            (self.facts())
            (evidence::recent_calls(shown))
            @if let Some(description) = action.definition["description"].as_str() {
                details { summary { "What the server says this tool does" } p.text { (marked(description)) } }
            }
            div #decision data-live { (self.decision(presentation.whole())) }
            section #timeline data-live { (self.timeline()) }
            p.quiet.fine {
                (action.id) " · revision " (action.revision) " · digest "
                code title=(action.digest) { (action.digest.short()) }
            }
        };
        let latest_event = self.detail.events.last().map(|event| event.seq);
        let frame = Frame {
            version: if !action.status.is_final() && !self.detail.is_revealed() {
                latest_event
            } else {
                None
            },
            is_unsettled: matches!(action.status, Status::Approved | Status::Executing)
                && !self.detail.is_revealed(),
            status: self.refusal.as_ref().map(Problem::status),
        };
        self.visit.page(&text::one_line(&action.call.tool_id()), frame, content)
    }

    fn standing(&self) -> Markup {
        let action = &self.detail.action;
        let tone = match action.status {
            Status::Approved if action.obstacle.is_some() => "wait",
            status => tone(status),
        };
        let is_plain_wait = action.status == Status::AwaitingApproval && !action.needs_particular_people();
        let outcome = self.detail.outcome.clone();
        html! {
            @if !is_plain_wait {
                p class={ "notice " (tone) } {
                    @if action.status == Status::AwaitingApproval {
                        @for vote in &action.votes { (marked(&vote.reviewer.name)) " has approved. " }
                    }
                    (marked(&action.standing()))
                }
            }
            @if let Some(note) = action.restart_note() { p.notice.wait { (text::capitalized(&note)) "." } }
            @if let Some(outcome) = outcome {
                section { h2 { "Outcome" } (outcome_view(outcome, self.budget)) }
            }
        }
    }

    fn facts(&self) -> Markup {
        let (action, gate) = (&self.detail.action, &self.visit.web.gate);
        let device = self.visit.device.as_ref();
        let run = device.and_then(|_| gate.links.token(Subject::Run(action.origin.run.clone()), None));
        html! {
            dl.facts {
                dt { "Asked by" }
                dd {
                    (marked(&action.origin.agent.describe()))
                    @if let Some(token) = run {
                        " · "
                        a href=(self.visit.to(&format!("r/{token}"))) { "this run" }
                    }
                }
                dt { "Tool" }
                dd { code { (marked(&action.call.tool_in_words())) } }
                @if !action.requirement.needs.is_empty() {
                    dt { "Held by" }
                    @for need in &action.requirement.needs {
                        dd { "rule " code { (marked(&need.rule)) } ": " (marked(&need.why)) }
                    }
                }
                @if let Some(id) = &action.result_id { dt { "Result id" } dd { code { (marked(id)) } } }
            }
        }
    }

    fn part(&self, part: &Part, shown: &Evidence<'_>) -> Markup {
        let (action, budget) = (&self.detail.action, self.budget);
        html! {
            @match part {
                Part::ToolChange { accepted, current } => section.card.wait {
                    h2 { "This tool has changed" }
                    p { "Its server describes it differently than before, so earlier approvals no longer count." }
                    (diff::fields(&json::object(accepted.clone()), &json::object(current.clone()), budget))
                },
                Part::Edit { editor, before, after } => section.card.wait {
                    h2 { "Edited by " (marked(editor)) }
                    (diff::fields(before, after, budget))
                    @if json::differing(before, after) != action.changed_arguments() {
                        p.quiet {
                            "Changed: " (marked(&action.changed_arguments().join(", ")))
                            ". A masked value shows only when it is revealed."
                        }
                    }
                },
                Part::Arguments(fields) => section {
                    @let others = shown.other_arguments(fields);
                    @let is_all = others.len() == fields.len();
                    @if is_all || !others.is_empty() {
                        h2 { @if is_all { "Arguments" } @else { "Other arguments" } }
                        (values::arguments(&others, budget))
                    }
                    (self.reveal_button())
                },
                Part::Folder(folder) => p.quiet { "In the folder " code.text { (marked(folder)) } },
                Part::ParentInput(fields) => section {
                    h2 { "The delegating agent's input" }
                    (values::arguments(fields, budget))
                },
                Part::AlsoSent(fields) => section {
                    h2 { "Also sent with the call" }
                    (values::arguments(fields, budget))
                },
                Part::Bookkeeping(fields) => details {
                    summary { "The client's own notes on the call" }
                    (values::arguments(fields, budget))
                },
            }
        }
    }

    fn reveal_button(&self) -> Markup {
        let action = &self.detail.action;
        let has_masked = action.mask.hides_any(&action.call.arguments) && !self.detail.is_revealed();
        html! {
            @if has_masked && self.visit.device.is_some() {
                form method="post" action=(self.here("/reveal")) {
                    (self.visit.csrf_field())
                    button.small { "Reveal masked values" }
                }
            }
        }
    }

    fn decision(&self, whole: Option<Whole<'_>>) -> Markup {
        let action = &self.detail.action;
        html! {
            @match (&self.opened.human, action.status) {
                (None, Status::AwaitingApproval) => (self.visit.how_to_sign_in()),
                (Some(human), Status::AwaitingApproval) => {
                    @if let Some(objection) = action.objection(human.reviewer()) {
                        p.notice.calm { "You cannot decide this: " (marked(&objection)) "." }
                    } @else {
                        (self.form(human, whole))
                    }
                },
                (Some(_), Status::Approved) => form method="post" action=(self.here("")) {
                    (self.visit.csrf_field())
                    button.small name="decision" value="cancel" { "Cancel before it starts" }
                },
                _ => {},
            }
        }
    }

    fn form(&self, human: &Human, whole: Option<Whole<'_>>) -> Markup {
        let (action, gate) = (&self.detail.action, &self.visit.web.gate);
        let has_voted = action.has_vote_of(human.reviewer());
        let approval = if has_voted { None } else { whole.zip(human.approver().ok()) };
        let (can_approve, code) =
            (approval.is_some(), approval.and_then(|(whole, by)| gate.reports.code(whole, &by)));
        html! {
            form.decide method="post" action=(self.here("")) {
                (version_fields(self.visit, action))
                label for="reason" { "Reason " small { "optional; the agent is told it" } }
                textarea #reason name="reason" rows="1" maxlength="2000" {
                    (self.reason.as_deref().unwrap_or_default())
                }
                @if can_approve && human.may_grant(action, false) {
                    (grants::choices(action, human.may_grant(action, true)))
                }
                @if has_voted { p.quiet { "You have approved. You can still reject." } }
                div.buttons {
                    button.danger name="decision" value="reject" { "Reject" }
                    @if can_approve { button.primary name="decision" value="approve" { "Approve" } }
                }
                p.quiet {
                    "Deciding as " strong { (marked(&human.reviewer().name)) } ". "
                    a href=(self.here("/edit")) { "Edit the arguments" }
                    @if let Some(code) = code {
                        br;
                        "Or approve in the chat with the code "
                        code { (code.expose()) }
                    }
                }
            }
        }
    }

    fn timeline(&self) -> Markup {
        html! {
            h2 { "Timeline" }
            ol.timeline {
                @for event in &self.detail.events {
                    li { (moment(event.at)) " " span { (marked(&event.describe())) } }
                }
            }
        }
    }
}

fn outcome_view(outcome: Outcome, budget: Budget) -> Markup {
    match outcome {
        Outcome::Result(result) => {
            let mut fields = json::object(result);
            let content = fields
                .shift_remove("content")
                .and_then(|content| content.as_array().cloned())
                .unwrap_or_default();
            fields.retain(|key, _| key != "isError" && key != "resultType");
            let block = |block: &Value| match (block["text"].as_str(), block["data"].as_str()) {
                (Some(text), _) => html! { pre.block { "\n" (marked(text)) } },
                (None, Some(data)) => {
                    html! {
                        p.quiet {
                            (marked(&json::plain(&block["mimeType"]))) ", " (data.len() / 4 * 3) " bytes"
                        }
                    }
                }
                (None, None) => values::value(block, budget),
            };
            html! {
                @for item in &content { (block(item)) }
                @if content.is_empty() {
                    (values::arguments(&fields, budget))
                } @else if !fields.is_empty() {
                    details { summary { "Structured result" } (values::arguments(&fields, budget)) }
                }
            }
        }
        Outcome::Error(error) => values::value(&error, budget),
        Outcome::NotSent(cause) => html! { p { "It did not run: " (marked(&cause)) "." } },
        Outcome::Unknown(cause) => {
            html! { p { "No answer came: " (marked(&cause)) ". Check at the server whether it took effect." } }
        }
    }
}
