//! An action as JSON for people's programs: REST, webhooks and `--json`. Masked values stay masked.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::presentation::{Part, Presentation};
use super::query::Detail;
use crate::action::{
    Action, ActionId, Consequence, Digest, Event, Kind, Object, Outcome, Proof, Risk, RunId, Status, Subject,
    ToolId,
};
use crate::formats::time;
use crate::gate::people::links::Links;
use crate::preview::{Body, CONTEXT, Exhibit};

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Approval")]
pub struct ActionView {
    pub id: ActionId,
    pub kind: Kind,
    pub tool_id: ToolId,
    pub tool_name: String,
    pub server: String,
    /// The client whose own tool this is, if its hook asked.
    pub client: Option<String>,
    /// Where that client would run it.
    pub folder: Option<String>,
    pub arguments: Object,
    /// The agent's arguments, if a reviewer has edited them.
    pub original_arguments: Option<Object>,
    pub parent_input: Option<Object>,
    /// The request's other parameters, such as `_meta`, which the server gets too.
    pub also_sent: Option<Object>,
    /// Those of them in which a client keeps track of its calls.
    pub client_notes: Option<Object>,
    pub message: String,
    /// What the call will do, the worst first.
    pub effects: Vec<Consequence>,
    /// What the server showed when this revision was made, if its tool has a preview.
    pub preview: Option<Vec<LookView>>,
    /// Why the agent says that it wants this. Nobody has checked it.
    pub agent_reason: Option<String>,
    /// The run's calls before this one, the oldest first.
    pub recent_calls: Vec<RecentCallView>,
    /// What should give a reviewer pause, such as an edit, a changed preview, or a server that has restarted.
    pub cautions: Vec<String>,
    pub status: Status,
    /// Where it stands, in a sentence.
    pub summary: String,
    /// Names this revision in a decision.
    pub digest: Digest,
    pub revision: u32,
    pub agent: String,
    pub requester: Option<String>,
    pub run_id: RunId,
    pub rules: Vec<RuleView>,
    pub risk: Risk,
    /// The calls that a grant for similar ones would cover, such as "to run `pytest`".
    pub similar: Option<String>,
    /// The tool's definition has changed since it was accepted.
    pub tool_changed: bool,
    pub tool_change: Option<ToolChangeView>,
    pub votes: Vec<VoteView>,
    pub still_needed: Vec<String>,
    pub created_at: String,
    pub expires_at: String,
    pub resolved_by: Option<String>,
    pub resolved_at: Option<String>,
    /// How `resolved_by` was identified.
    pub proof: Option<Proof>,
    pub reason: Option<String>,
    pub ended_at: Option<String>,
    /// The upstream's own id for its result.
    pub result_id: Option<String>,
    pub review_url: Option<String>,
    /// Lists the actions of its run.
    pub run_url: Option<String>,
    /// Only where it is for one reviewer's eyes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    /// The upstream's result. Lists leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<Value>,
    /// The upstream's JSON-RPC error, or why there is no result. Lists leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Value>,
    /// Its audit events. Lists leave them out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub events: Option<Vec<Event>>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Look")]
pub struct LookView {
    title: String,
    tool: String,
    /// `made`, `absent`, `too_large`, `binary`, `withheld`, `slow`, `failed`, `not_made` or `pending`.
    status: &'static str,
    /// What was found, or why nothing was.
    text: String,
    /// From that to the call's argument, as a unified diff.
    diff: Option<String>,
    /// From what the action was approved with to what was found, as a unified diff.
    change: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "RecentCall")]
pub struct RecentCallView {
    /// Its tool, and the start of the argument that matters most.
    call: String,
    /// `passed`, `held`, or its action's status in words.
    outcome: String,
}

impl LookView {
    fn of(exhibit: &Exhibit) -> Self {
        Self {
            title: exhibit.title.clone(),
            tool: exhibit.tool.clone(),
            status: exhibit.status,
            text: exhibit.body.text().to_owned(),
            diff: matches!(exhibit.body, Body::Diff { .. }).then(|| exhibit.body.lines()),
            change: exhibit.change(CONTEXT),
        }
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ToolChange")]
pub struct ToolChangeView {
    accepted: Value,
    current: Value,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Rule")]
pub struct RuleView {
    name: String,
    /// Why it applies to this call.
    why: String,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Vote")]
pub struct VoteView {
    reviewer: String,
    proof: Proof,
    at: String,
}

impl ActionView {
    pub fn of(action: &Action, links: &Links) -> Self {
        let (resolution, presentation) = (action.resolution.as_ref(), Presentation::of(action));
        let evidence = &presentation.evidence;
        let mut view = Self {
            id: action.id.clone(),
            kind: action.call.kind,
            tool_id: action.call.tool_id(),
            tool_name: action.call.tool.clone(),
            server: action.call.server.clone(),
            client: action.call.client.clone(),
            folder: None,
            arguments: Object::new(),
            original_arguments: None,
            parent_input: None,
            also_sent: None,
            client_notes: None,
            message: action.message.clone(),
            effects: evidence.effects.clone(),
            preview: (!evidence.exhibits.is_empty())
                .then(|| evidence.exhibits.iter().map(LookView::of).collect()),
            agent_reason: action.agent_reason.clone(),
            recent_calls: evidence
                .recent_calls()
                .into_iter()
                .map(|(call, outcome)| RecentCallView { call, outcome })
                .collect(),
            cautions: presentation.cautions(),
            status: action.status,
            summary: action.standing(),
            digest: action.digest.clone(),
            revision: action.revision,
            agent: action.origin.agent.name.clone(),
            requester: action.origin.agent.requester.clone(),
            run_id: action.origin.run.clone(),
            rules: action
                .requirement
                .needs
                .iter()
                .map(|need| RuleView { name: need.rule.clone(), why: need.why.clone() })
                .collect(),
            risk: action.requirement.risk.clone(),
            similar: action.offer.drawn().map(|similar| similar.words.clone()),
            tool_changed: false,
            tool_change: None,
            votes: action
                .votes
                .iter()
                .map(|vote| VoteView {
                    reviewer: vote.reviewer.name.clone(),
                    proof: vote.proof,
                    at: time::stamp(vote.at),
                })
                .collect(),
            still_needed: action.still_needed(),
            created_at: time::stamp(action.created_at),
            expires_at: time::stamp(action.expires_at),
            resolved_by: resolution.map(|resolution| resolution.by.name.clone()),
            resolved_at: resolution.map(|resolution| time::stamp(resolution.at)),
            proof: resolution.map(|resolution| resolution.by.proof),
            reason: resolution.and_then(|resolution| resolution.reason.clone()),
            ended_at: action.ended_at.map(time::stamp),
            result_id: action.result_id.clone(),
            review_url: links.review_url(action),
            run_url: links.url(Subject::Run(action.origin.run.clone()), None),
            code: None,
            result: None,
            error: None,
            events: None,
        };
        for part in presentation.parts {
            match part {
                Part::ToolChange { accepted, current } => {
                    (view.tool_changed, view.tool_change) =
                        (true, Some(ToolChangeView { accepted, current }));
                }
                Part::Edit { before, .. } => view.original_arguments = Some(before),
                Part::Arguments(fields) => view.arguments = fields,
                Part::Folder(folder) => view.folder = Some(folder),
                Part::ParentInput(fields) => view.parent_input = Some(fields),
                Part::AlsoSent(fields) => view.also_sent = Some(fields),
                Part::Bookkeeping(fields) => view.client_notes = Some(fields),
            }
        }
        view
    }

    pub fn in_full(detail: Detail, links: &Links) -> Self {
        let (result, error) = match detail.outcome {
            Some(Outcome::Result(result)) => (Some(result), None),
            Some(Outcome::Error(error)) => (None, Some(error)),
            Some(Outcome::NotSent(cause) | Outcome::Unknown(cause)) => {
                (None, Some(serde_json::json!({ "message": cause })))
            }
            None => (None, None),
        };
        Self { result, error, events: Some(detail.events), ..Self::of(&detail.action, links) }
    }
}
