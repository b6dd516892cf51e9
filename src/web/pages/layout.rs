//! The frame around every page, and the small parts that pages share.

use axum::response::IntoResponse;
use http::StatusCode;
use jiff::Timestamp;
use maud::{DOCTYPE, Markup, html};

use super::values::marked;
use super::{Page, Visit};
use crate::action::Status;
use crate::formats::time;
use crate::web::problem::Problem;

const SECTIONS: [(&str, &str); 4] =
    [("inbox", "Inbox"), ("history", "History"), ("dashboard", "Dashboard"), ("trust", "Trust")];

#[derive(Default)]
pub struct Frame {
    /// Makes the page live: the script asks for what came after this.
    pub version: Option<u64>,
    /// Without the script, reload soon.
    pub is_unsettled: bool,
    pub status: Option<StatusCode>,
}

impl Visit {
    pub fn page(&self, title: &str, frame: Frame, content: Markup) -> Page {
        let markup = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta name="color-scheme" content="light dark";
                    meta name="robots" content="noindex";
                    title { (title) " · Countersign" }
                    link rel="stylesheet" href=(self.to("assets/style.css"));
                    link rel="icon" href=(self.to("assets/icon.svg"));
                    script type="module" src=(self.to("assets/live.js")) {}
                    @if frame.is_unsettled { noscript { meta http-equiv="refresh" content="2"; } }
                }
                body {
                    header {
                        p.brand {
                            img src=(self.to("assets/icon.svg")) alt="" width="22" height="22";
                            strong { "Countersign" }
                            span { (marked(&self.web.gate.settings().name)) }
                        }
                        @if self.device.is_some() {
                            nav aria-label="Sections" {
                                @for (path, name) in SECTIONS {
                                    a href=(self.to(path)) aria-current=[(self.path == path).then_some("page")] {
                                        (name)
                                    }
                                }
                            }
                        }
                    }
                    main data-version=[frame.version] {
                        (content)
                        // The script fills it in.
                        @if frame.version.is_some() { p.notice.wait #out-of-date role="alert" hidden {} }
                    }
                }
            }
        };
        (frame.status.unwrap_or(StatusCode::OK), markup).into_response()
    }

    pub fn trouble(&self, problem: &Problem) -> Page {
        let title = match problem.status().as_u16() {
            401 => "Sign in to review",
            403 => "Refused",
            404 => "Not found",
            409 => "Too late",
            410 => "Link expired",
            503 => "Unavailable",
            _ => "That did not work",
        };
        let content = html! {
            h1 { (title) }
            p role="alert" { (marked(&problem.detail)) }
            @if problem.status() == StatusCode::UNAUTHORIZED { (self.how_to_sign_in()) }
        };
        self.page(title, Frame { status: Some(problem.status()), ..Frame::default() }, content)
    }

    pub fn how_to_sign_in(&self) -> Markup {
        html! {
            section.card {
                @if self.web.oidc.is_some() {
                    h2 { "Sign in to decide" }
                    p { a.button.primary href={ (self.to("sign-in")) "?next=" (self.path) } { "Sign in" } }
                } @else {
                    h2 { "Pair this browser to decide" }
                    p {
                        "The agent has this link too, so the link alone decides nothing. \
                         Run this once in a terminal of your own, and open the link that it prints \
                         in this browser:"
                    }
                    pre.command { (self.web.gate.settings().command("pair")) }
                }
            }
        }
    }
}

/// The class that gives a status its colour.
pub fn tone(status: Status) -> &'static str {
    match status {
        Status::Approved | Status::Executing | Status::Executed => "good",
        Status::Failed | Status::Rejected => "bad",
        Status::AwaitingApproval | Status::OutcomeUnknown => "wait",
        Status::Expired | Status::Cancelled | Status::LeftToClient => "calm",
    }
}

pub fn badge(status: Status) -> Markup {
    let label = match status {
        Status::AwaitingApproval => "Awaiting approval",
        Status::Approved => "Approved",
        Status::Executing => "Running",
        Status::Executed => "Executed",
        Status::Failed => "Failed",
        Status::OutcomeUnknown => "Outcome unknown",
        Status::Rejected => "Rejected",
        Status::Expired => "Expired",
        Status::Cancelled => "Cancelled",
        Status::LeftToClient => "Left to the client",
    };
    html! { span class={ "badge " (tone(status)) } data-status=(status) { (label) } }
}

/// In UTC; the script shows it in the reader's own time.
pub fn moment(at: Timestamp) -> Markup {
    html! { time datetime=(time::stamp(at)) { (at.strftime("%b %-d, %H:%M UTC").to_string()) } }
}

pub fn time_left(now: Timestamp, until: Timestamp) -> Markup {
    html! { time data-left datetime=(time::stamp(until)) { (time::rough(time::between(now, until))) " left" } }
}
