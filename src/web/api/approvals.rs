//! Listing and deciding actions.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, Body, Path, Query};
use crate::action::{GrantTerms, Object, Status};
use crate::config::grant_scope;
use crate::formats::json;
use crate::gate::{ActionView, Audience, Choice, Decision, Filter, Human, Page, Shown};
use crate::web::problem::Problem;
use crate::web::{Web, heavy};

const DEFAULT_PAGE_SIZE: u64 = 20;
const LARGEST_PAGE: u64 = 1000;

#[derive(Deserialize, JsonSchema)]
pub struct PendingQuery {
    /// From 1.
    page: Option<u64>,
    /// 20 by default, and 1000 at most.
    page_size: Option<u64>,
    /// A tool's name, or its id.
    tool_name: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct History {
    page: Option<u64>,
    page_size: Option<u64>,
    status: Option<String>,
    #[serde(alias = "tool_id")]
    tool_name: Option<String>,
    requester: Option<String>,
    run_id: Option<String>,
    /// Created at or after this RFC 3339 moment, or the start of this day in UTC.
    since: Option<String>,
    /// Created before this one.
    until: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Listed {
    approvals: Vec<ActionView>,
    /// On all pages.
    total: u64,
    page: u64,
    page_size: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct Pending {
    #[serde(flatten)]
    listed: Listed,
    /// All that wait, whatever the filter.
    pending: u64,
    /// All that ever expired.
    expired: u64,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Answered {
    Approved,
    Denied,
    Rejected,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Respond {
    status: Answered,
    /// The agent is told it.
    reason: Option<String>,
    /// Of the revision that was reviewed. With none, the first revision is meant.
    digest: Option<String>,
    /// Edits, then approves exactly that revision.
    modified_arguments: Option<Object>,
    /// Also approves later calls to this tool: `run`, a duration such as `1h`, or for admins `always`.
    #[schemars(with = "Option<String>")]
    grant: Option<serde_json::Value>,
    /// Narrows `grant` to similar calls, as the action's `similar` words it.
    #[serde(default)]
    similar: bool,
    /// For an action without such words: the arguments that make a call similar if they are the same.
    #[serde(default)]
    same_arguments: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    arguments: Object,
    /// Refuses the edit if the action is no longer at this revision.
    digest: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BulkRespond {
    approval_ids: Vec<String>,
    status: Answered,
    reason: Option<String>,
    digests: Option<Digests>,
}

/// By id, or in the order of `approval_ids`.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged)]
enum Digests {
    ById(HashMap<String, String>),
    InOrder(Vec<String>),
}

#[derive(Serialize, JsonSchema)]
pub struct BulkOutcome {
    results: Vec<BulkResult>,
    succeeded: usize,
    failed: usize,
}

#[derive(Serialize, JsonSchema)]
struct BulkResult {
    id: String,
    ok: bool,
    /// The action's status after the decision.
    status: Option<Status>,
    error: Option<Problem>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Cancel {
    reason: Option<String>,
}

impl Respond {
    pub fn decision(self, by: &Human) -> Result<Decision, Problem> {
        let grant = self
            .grant
            .map(|scope| grant_scope(&json::plain(&scope)))
            .transpose()
            .map_err(Problem::invalid)?;
        if (self.similar && grant.is_none()) || (!self.similar && !self.same_arguments.is_empty()) {
            return Err(Problem::invalid(
                "`similar` goes only with `grant`, and `same_arguments` only with `similar`.",
            ));
        }
        let grant =
            grant.map(|scope| GrantTerms { scope, similar: self.similar.then_some(self.same_arguments) });
        let choice = match (self.status, self.modified_arguments) {
            (Answered::Approved, arguments) => Choice::Approve { by: by.approver()?, arguments, grant },
            (_, None) if grant.is_none() => Choice::reject(by),
            _ => return Err(Problem::invalid("`modified_arguments` and `grant` go only with an approval.")),
        };
        let shown = Shown { digest: self.digest.as_deref().map(Into::into), voidings: None };
        Ok(Decision { reason: self.reason, ..choice.of(shown) })
    }
}

async fn listed(
    web: &Arc<Web>,
    filter: Filter,
    page: Option<u64>,
    page_size: Option<u64>,
    oldest_first: bool,
) -> Result<Listed, Problem> {
    let (page, page_size) = (page.unwrap_or(1), page_size.unwrap_or(DEFAULT_PAGE_SIZE));
    if page == 0 || !(1..=LARGEST_PAGE).contains(&page_size) {
        return Err(Problem::invalid(format!(
            "`page` starts at 1, and `page_size` is from 1 to {LARGEST_PAGE}."
        )));
    }
    let listing = web
        .gate
        .reports
        .list(
            filter,
            Page { skip: (page - 1).saturating_mul(page_size), take: page_size, oldest_first },
            Audience::Reviewer,
        )
        .await?;
    let (gate, total) = (web.gate.clone(), listing.total);
    let views = move || listing.actions.iter().map(|action| ActionView::of(action, &gate.links)).collect();
    Ok(Listed { approvals: heavy::run(views).await?, total, page, page_size })
}

pub async fn pending(
    State(web): State<Arc<Web>>,
    _: Human,
    Query(query): Query<PendingQuery>,
) -> Answer<Pending> {
    let filter = Filter {
        tool: query.tool_name.filter(|name| !name.is_empty()),
        ..Filter::status(Status::AwaitingApproval)
    };
    let listed = listed(&web, filter, query.page, query.page_size, true).await?;
    let totals = web.gate.reports.totals().await?;
    Ok(Json(Pending { listed, pending: totals.waiting, expired: totals.expired }))
}

fn moment(name: &str, text: &str) -> Result<Timestamp, Problem> {
    // A plus that was not escaped arrives as a space.
    let moment = text.parse().or_else(|_| text.replace(' ', "+").parse());
    moment.or_else(|_| format!("{text}T00:00:00Z").parse()).map_err(|_| {
        Problem::invalid(format!(
            "`{name}` must be a day or a moment, as in 2026-01-15 or 2026-01-15T10:30:00Z."
        ))
    })
}

pub async fn history(State(web): State<Arc<Web>>, _: Human, Query(query): Query<History>) -> Answer<Listed> {
    let given = |text: Option<String>| text.filter(|text| !text.is_empty());
    let status = given(query.status).map(|status| status.parse()).transpose().map_err(Problem::invalid)?;
    let filter = Filter {
        status,
        tool: given(query.tool_name),
        requester: given(query.requester),
        run: given(query.run_id).map(Into::into),
        since: given(query.since).map(|text| moment("since", &text)).transpose()?,
        until: given(query.until).map(|text| moment("until", &text)).transpose()?,
        ..Filter::default()
    };
    listed(&web, filter, query.page, query.page_size, false).await.map(Json)
}

pub async fn one(State(web): State<Arc<Web>>, _: Human, Path(id): Path<String>) -> Answer<ActionView> {
    Ok(Json(ActionView::in_full(
        web.gate.reports.detail(&id.as_str().into(), Audience::Reviewer).await?,
        &web.gate.links,
    )))
}

pub async fn respond(
    State(web): State<Arc<Web>>,
    by: Human,
    Path(id): Path<String>,
    Body(body): Body<Respond>,
) -> Answer<ActionView> {
    let action = web.gate.decisions.decide(&id.as_str().into(), body.decision(&by)?).await?;
    Ok(Json(ActionView::of(&action, &web.gate.links)))
}

pub async fn edit(
    State(web): State<Arc<Web>>,
    by: Human,
    Path(id): Path<String>,
    Body(body): Body<Edit>,
) -> Answer<ActionView> {
    let shown = body.digest.map(|digest| Shown { digest: Some(digest.as_str().into()), voidings: None });
    let action = web.gate.decisions.edit(&id.as_str().into(), body.arguments, by, shown).await?;
    Ok(Json(ActionView::of(&action, &web.gate.links)))
}

pub async fn bulk_respond(
    State(web): State<Arc<Web>>,
    by: Human,
    Body(body): Body<BulkRespond>,
) -> Answer<BulkOutcome> {
    if body.approval_ids.is_empty() || body.approval_ids.len() as u64 > LARGEST_PAGE {
        return Err(Problem::invalid(format!("`approval_ids` must have from 1 to {LARGEST_PAGE} ids.")));
    }
    let mut results = Vec::new();
    for (index, id) in body.approval_ids.into_iter().enumerate() {
        let digest = body.digests.as_ref().and_then(|digests| match digests {
            Digests::ById(digests) => digests.get(&id).cloned(),
            Digests::InOrder(digests) => digests.get(index).cloned(),
        });
        let decision = Respond {
            status: body.status,
            reason: body.reason.clone(),
            digest,
            modified_arguments: None,
            grant: None,
            similar: false,
            same_arguments: Vec::new(),
        }
        .decision(&by)?;
        results.push(match web.gate.decisions.decide(&id.as_str().into(), decision).await {
            Ok(action) => BulkResult { id, ok: true, status: Some(action.status), error: None },
            Err(error) => BulkResult { id, ok: false, status: None, error: Some(error.into()) },
        });
    }
    let succeeded = results.iter().filter(|result| result.ok).count();
    Ok(Json(BulkOutcome { succeeded, failed: results.len() - succeeded, results }))
}

pub async fn cancel(
    State(web): State<Arc<Web>>,
    by: Human,
    Path(id): Path<String>,
    Query(query): Query<Cancel>,
) -> Answer<ActionView> {
    let action = web.gate.decisions.cancel(&id.as_str().into(), by, query.reason).await?;
    Ok(Json(ActionView::of(&action, &web.gate.links)))
}
