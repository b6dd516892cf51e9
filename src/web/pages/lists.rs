//! Lists of actions: the inbox with its bulk decisions, the history, and a run.

use bytes::Bytes;
use maud::{Markup, html};

use super::layout::{Frame, badge, moment, time_left};
use super::review::Opened;
use super::values::marked;
use super::{Page, Visit};
use crate::action::{Action, ActionId, Reviewer, RunId, Status, Subject};
use crate::formats::text;
use crate::gate::{
    self, Approver, Audience, Choice, Decision, Filter, GateError, Listing, Presentation, Room, Shown,
};
use crate::web::problem::Problem;

const PAGE_SIZE: u64 = 25;

/// The most that one form decides, which is far more than a page lists.
const MOST_SELECTED: usize = 1000;

fn address(visit: &Visit, id: &ActionId, personal: Option<&Approver>) -> String {
    let token = visit.web.gate.links.token(Subject::Action(id.clone()), personal);
    visit.to(&format!("r/{}", token.unwrap_or_default()))
}

fn row(visit: &Visit, action: &Action, personal: Option<&Approver>, is_selectable: bool) -> Markup {
    let is_waiting = action.status == Status::AwaitingApproval;
    let presentation = is_waiting.then(|| Presentation::of(action));
    let shown = presentation.as_ref().map(|presentation| presentation.fit(Room::InboxRow));
    html! {
        li.row {
            @if is_selectable {
                input type="checkbox" name="item" value=(Shown::tag(action))
                    aria-label={ "Select: " (text::brief(&action.message, 80)) };
            }
            div {
                @if let Some((presentation, shown)) = presentation.as_ref().zip(shown.as_ref()) {
                    @let worst = presentation.evidence.effects.first().map(|effect| effect.weight).unwrap_or_default();
                    @if !shown.effects.is_empty() { p class={ "lead " (worst.name()) } { (shown.effects) } }
                }
                a.question href=(address(visit, &action.id, personal)) {
                    (marked(&text::cut(&action.message, 200)))
                }
                @if let Some(shown) = &shown {
                    pre.brief { (shown.details) @if !shown.preview.is_empty() { "\n" (shown.preview) } }
                    @for change in presentation.iter().flat_map(|presentation| presentation.evidence.changes()) {
                        p.fault { "Since it was approved: " (marked(&change)) "." }
                    }
                    @if let Some(note) = action.restart_note() { p.fault { (text::capitalized(&note)) "." } }
                    @if let Some(reason) = &action.agent_reason {
                        p.quiet { "The agent says: " q.text { (marked(&text::cut(reason, 200))) } }
                    }
                    @let recent = presentation.iter().flat_map(|presentation| presentation.evidence.recent_calls());
                    @if let Some((call, fate)) = recent.last() {
                        p.quiet { "Just before: " code.text { (marked(&call)) } " (" (fate) ")" }
                    }
                    @if action.former_definition.is_some() {
                        p.fault { "This tool has changed. Open it to see how." }
                    } @else if is_selectable && shown.whole.is_none() {
                        p.fault { "Not all of it shows here. Open it to approve it." }
                    }
                    @if let Some(repeat) = action.possible_repeat() { p.fault { (marked(repeat)) "." } }
                    @if action.needs_particular_people() { p.quiet { (marked(&action.standing())) } }
                }
                p.topline.quiet {
                    @if visit.path != "inbox" { (badge(action.status)) }
                    @if is_waiting {
                        @for label in action.badges() { span.badge.calm { (marked(&label.replace('_', " "))) } }
                    }
                    @if action.edited_by.is_some() { span.badge.wait { "edited" } }
                    code { (marked(&action.call.tool_id())) }
                    span { (marked(&action.origin.agent.describe())) }
                    @if is_waiting {
                        (time_left(visit.web.gate.now(), action.expires_at))
                    } @else {
                        (moment(action.created_at))
                    }
                }
            }
        }
    }
}

fn page_number(visit: &Visit) -> u64 {
    visit.query.get("page").and_then(|number| number.parse().ok()).unwrap_or(1).clamp(1, 1 << 40)
}

async fn fetch(
    visit: &Visit,
    filter: Filter,
    oldest_first: bool,
    audience: Audience,
) -> Result<(Listing, u64), Problem> {
    let gate = &visit.web.gate;
    let version = visit.await_news(|_| true, || async { Ok(gate.reports.version().await?) }).await?;
    let given = |name| visit.query.get(name).map(|text| text.trim().to_owned());
    let filter = Filter { tool: given("tool"), requester: given("requester"), ..filter };
    let page = gate::Page { skip: (page_number(visit) - 1) * PAGE_SIZE, take: PAGE_SIZE, oldest_first };
    Ok((gate.reports.list(filter, page, audience).await?, version))
}

fn pager(visit: &Visit, total: u64) -> Markup {
    let (current, last) = (page_number(visit), total.div_ceil(PAGE_SIZE));
    let to = |page: u64| {
        let kept = ["tool", "requester", "status"]
            .into_iter()
            .filter_map(|name| Some((name, visit.query.get(name)?)));
        format!(
            "?{}",
            url::form_urlencoded::Serializer::new(String::new())
                .extend_pairs(kept)
                .append_pair("page", &page.to_string())
                .finish()
        )
    };
    html! {
        @if last > 1 || current > 1 {
            nav.pager aria-label="Pages" {
                @if current > 1 { a href=(to(current - 1)) { "Previous" } }
                span.quiet { "Page " (current) " of " (last) }
                @if current < last { a href=(to(current + 1)) { "Next" } }
            }
        }
    }
}

fn filters(visit: &Visit, with_status: bool) -> Markup {
    let value = |name| visit.query.get(name);
    html! {
        details open[["tool", "requester", "status"].iter().any(|name| value(name).is_some())] {
            summary { "Filter" }
            form.filters method="get" {
                label { "Tool" input name="tool" value=[value("tool")] autocapitalize="off"; }
                label { "Requester" input name="requester" value=[value("requester")] autocapitalize="off"; }
                @if with_status {
                    label { "Status" select name="status" {
                        option value="" { "any" }
                        @for status in Status::ALL {
                            option value=(status) selected[value("status") == Some(status.as_str())] {
                                (status.as_str().replace('_', " "))
                            }
                        }
                    } }
                }
                button.small { "Apply" }
            }
        }
    }
}

pub async fn inbox(visit: Visit) -> Page {
    visit
        .answer(async |visit| {
            let reviewer = visit.reviewer()?.reviewer().clone();
            let (listing, version) =
                fetch(visit, Filter::status(Status::AwaitingApproval), true, Audience::Reviewer).await?;
            visit.render(move |visit| inbox_page(visit, &listing, version, &reviewer)).await
        })
        .await
}

fn inbox_page(visit: &Visit, listing: &Listing, version: u64, reviewer: &Reviewer) -> Page {
    let content = html! {
        h1 #heading data-live aria-live="polite" { "Inbox " small { (listing.total) " waiting" } }
        (filters(visit, false))
        form.bulk method="post" action=(visit.to("inbox")) {
            (visit.csrf_field())
            div #rows data-live {
                @if listing.actions.is_empty() {
                    p.empty { "Nothing is waiting. A held call appears here as it arrives." }
                }
                ul.rows {
                    @for action in &listing.actions {
                        (row(visit, action, None, action.awaits(reviewer)))
                    }
                }
                (pager(visit, listing.total))
            }
            div.bulk-actions {
                label for="reason" { "Reason " small { "optional; the agent is told it" } }
                textarea #reason name="reason" rows="1" maxlength="2000" {}
                div.buttons {
                    button.danger name="decision" value="reject" { "Reject selected" }
                    button.primary name="decision" value="approve" { "Approve selected" }
                }
            }
        }
    };
    let title = if listing.total > 0 { format!("({}) Inbox", listing.total) } else { "Inbox".into() };
    visit.page(&title, Frame { version: Some(version), ..Frame::default() }, content)
}

/// Each checkbox names the version that its row showed.
pub async fn decide_many(visit: Visit, body: Bytes) -> Page {
    visit
        .answer(async |visit| {
            let (by, form, gate) = (visit.reviewer()?, visit.form(&body)?, &visit.web.gate);
            let is_approval = match form.get("decision") {
                Some(decision @ ("approve" | "reject")) => decision == "approve",
                _ => return Err(Problem::invalid("`decision` must be approve or reject.")),
            };
            let selected: Vec<_> = form.all("item").filter_map(Shown::from_tag).collect();
            if selected.len() > MOST_SELECTED {
                return Err(Problem::invalid(format!(
                    "At most {MOST_SELECTED} actions can be decided at once."
                )));
            }
            let mut outcomes = Vec::new();
            for (id, shown) in selected {
                let question =
                    text::cut(&gate.reports.action(&id, Audience::Reviewer).await?.message, 200).into_owned();
                let choice = if is_approval { Choice::approve(by)? } else { Choice::reject(by) };
                let reason = form.get("reason").map(str::to_owned);
                let decision = Decision { reason, room: Some(Room::InboxRow), ..choice.of(shown) };
                let outcome = match gate.decisions.decide(&id, decision).await {
                    Ok(decided) => Ok(decided.standing()),
                    Err(GateError::NotShownWhole) => {
                        Err("Not approved: the inbox does not show all of it. Open it.".into())
                    }
                    Err(error) => Err(error.to_string()),
                };
                outcomes.push((id, question, outcome));
            }
            let done = outcomes.iter().filter(|(.., outcome)| outcome.is_ok()).count();
            let content = html! {
                h1 {
                    @if outcomes.is_empty() {
                        "Nothing was selected"
                    } @else {
                        (done) " of " (outcomes.len())
                        @if is_approval { " approved" } @else { " rejected" }
                    }
                }
                ul.rows {
                    @for (id, question, outcome) in &outcomes {
                        li.row { div {
                            a.question href=(address(visit, id, None)) { (marked(question)) }
                            @match outcome {
                                Ok(standing) => p.quiet { (marked(standing)) },
                                Err(refusal) => p.fault { (marked(refusal)) }
                            }
                        } }
                    }
                }
                div.buttons { a.button href=(visit.to("inbox")) { "Back to the inbox" } }
            };
            Ok(visit.page("Decided", Frame::default(), content))
        })
        .await
}

fn plain_list(visit: &Visit, listing: &Listing, personal: Option<&Approver>) -> Markup {
    html! {
        div #rows data-live {
            @if listing.actions.is_empty() { p.empty { "No actions." } }
            ul.rows { @for action in &listing.actions { (row(visit, action, personal, false)) } }
            (pager(visit, listing.total))
        }
    }
}

pub async fn history(visit: Visit) -> Page {
    visit
        .answer(async |visit| {
            visit.reviewer()?;
            let status = visit.query.get("status").map(str::parse).transpose().map_err(Problem::invalid)?;
            let (listing, _) =
                fetch(visit, Filter { status, ..Filter::default() }, false, Audience::Reviewer).await?;
            visit
                .render(move |visit| {
                    let content = html! {
                        h1 { "History " small { (text::count(listing.total, "action")) } }
                        (filters(visit, true))
                        (plain_list(visit, &listing, None))
                    };
                    visit.page("History", Frame::default(), content)
                })
                .await
        })
        .await
}

/// A personal link to a run gives personal links to its actions.
pub async fn run(visit: &Visit, opened: &Opened, run: &RunId) -> Result<Page, Problem> {
    let (listing, version) =
        fetch(visit, Filter { run: Some(run.to_owned()), ..Filter::default() }, false, opened.audience())
            .await?;
    let personal = match &opened.human {
        Some(human) if opened.is_personal => Some(human.approver()?),
        _ => None,
    };
    let run = run.clone();
    visit
        .render(move |visit| {
            let content = html! {
                h1 #heading data-live { "One run " small { (text::count(listing.total, "action")) } }
                (plain_list(visit, &listing, personal.as_ref()))
                p.quiet.fine { (run) }
            };
            visit.page("Run", Frame { version: Some(version), ..Frame::default() }, content)
        })
        .await
}
