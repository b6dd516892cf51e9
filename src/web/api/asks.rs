//! The ask API, for an agent's host: approval for local tools and delegation.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, Body, Path, Query};
use crate::action::{Action, ActionId, Agent, Call, Kind, Object, Status};
use crate::formats::time;
use crate::gate::GateError;
use crate::web::Web;
use crate::web::problem::Problem;

const LONGEST_SKILL: usize = 256;
const LONGEST_WAIT: u64 = 45;

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum AskKind {
    #[serde(alias = "local_tools")]
    LocalTool,
    #[serde(alias = "local_agents")]
    LocalAgent,
    #[serde(alias = "remote_agents")]
    RemoteAgent,
}

/// What the host means to do.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ask {
    kind: AskKind,
    /// As in the agent's file.
    alias: String,
    /// For a remote agent.
    #[serde(alias = "skill")]
    skill_id: Option<String>,
    #[serde(default)]
    arguments: Object,
    /// The delegating agent's input, for `parent.input.*`. A claim may leave it out.
    parent_input: Option<Object>,
    /// The same key always gives the same ask. A claim ignores it.
    idempotency_key: Option<String>,
    /// Why the agent wants this. The reviewer reads it as the agent's word. A claim ignores it.
    reason: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct AskQuery {
    /// Waits up to this long, 45 at most, for a decision.
    wait_seconds: Option<u64>,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct AskView {
    /// False if policy lets the work pass. There is then no id, and nothing to claim.
    approval_required: bool,
    id: Option<ActionId>,
    status: Option<Status>,
    summary: String,
    /// The arguments to claim and to use. A reviewer may have edited them.
    arguments: Option<Object>,
    /// Why it was rejected.
    reason: Option<String>,
    review_url: Option<String>,
    expires_at: Option<String>,
}

impl Ask {
    fn call(self) -> Result<Call, Problem> {
        let (kind, tool) = match (self.kind, self.skill_id) {
            (AskKind::LocalTool, None) => (Kind::LocalTool, self.alias.clone()),
            (AskKind::LocalAgent, None) => (Kind::LocalAgent, self.alias.clone()),
            (AskKind::RemoteAgent, Some(skill)) if (1..=LONGEST_SKILL).contains(&skill.len()) => {
                (Kind::RemoteAgent, skill)
            }
            _ => {
                return Err(Problem::invalid(format!(
                    "A remote agent needs a `skill_id` of at most {LONGEST_SKILL} bytes, \
                     and nothing else takes one."
                )));
            }
        };
        Ok(Call {
            client: None,
            kind,
            server: self.alias,
            tool,
            arguments: self.arguments,
            parent_input: self.parent_input,
            folders: crate::config::own_folders(),
        })
    }
}

fn view(web: &Web, action: Action) -> Json<AskView> {
    Json(AskView {
        approval_required: true,
        status: Some(action.status),
        summary: action.standing(),
        review_url: web.gate.links.agent_url(&action),
        expires_at: Some(time::stamp(action.expires_at)),
        reason: action.resolution.and_then(|resolution| resolution.reason),
        arguments: Some(action.call.arguments),
        id: Some(action.id),
    })
}

pub async fn create(State(web): State<Arc<Web>>, agent: Agent, Body(ask): Body<Ask>) -> Answer<AskView> {
    let (run, key) =
        (web.runs.lock().entry(agent.key.clone()).or_default().clone(), ask.idempotency_key.clone());
    let reason = ask.reason.clone();
    let passed = || Json(AskView { summary: "No approval is needed.".into(), ..AskView::default() });
    Ok(web
        .gate
        .asks
        .ask(ask.call()?, key, reason, agent, run)
        .await?
        .map_or_else(passed, |action| view(&web, action)))
}

pub async fn status(
    State(web): State<Arc<Web>>,
    agent: Agent,
    Path(id): Path<String>,
    Query(query): Query<AskQuery>,
) -> Answer<AskView> {
    let (id, mut changes) = (ActionId::from(id.as_str()), web.gate.changes());
    let deadline =
        tokio::time::Instant::now() + Duration::from_secs(query.wait_seconds.unwrap_or(0).min(LONGEST_WAIT));
    loop {
        let action = web.gate.reports.own(&id, &agent).await?.action;
        if action.call.kind == Kind::McpTool {
            return Err(GateError::UnknownAction(id).into());
        }
        if action.status != Status::AwaitingApproval
            || tokio::time::Instant::now() >= deadline
            || web.closing.is_cancelled()
        {
            return Ok(view(&web, action));
        }
        let _ = tokio::time::timeout_at(deadline, changes.next(|change| change.touches(&id))).await;
    }
}

pub async fn claim(
    State(web): State<Arc<Web>>,
    agent: Agent,
    Path(id): Path<String>,
    Body(ask): Body<Ask>,
) -> Answer<AskView> {
    Ok(view(&web, web.gate.asks.claim(&id.as_str().into(), ask.call()?, agent).await?))
}
