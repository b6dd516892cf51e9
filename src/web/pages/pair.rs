//! Bringing in a browser or a phone.

use axum::extract::Path;
use bytes::Bytes;
use http::StatusCode;
use maud::html;
use tokio::sync::Notify;

use super::layout::Frame;
use super::values::marked;
use super::visit::Fields;
use super::{Page, Visit};
use crate::action::Secret;
use crate::web::problem::Problem;

/// Opening the link only shows a button, so a previewer cannot use it up.
pub async fn show(visit: Visit, Path(code): Path<String>) -> Page {
    visit
        .answer(async |visit| {
            let reviewer = visit.web.gate.devices.pairing_for(&code).await?;
            let content = html! {
                h1 { "Pair this browser?" }
                p {
                    "It will be able to approve and reject calls as "
                    strong { (marked(&reviewer)) }
                    ". Do not pair a browser that an agent controls."
                }
                form method="post" action=(visit.to("pair")) {
                    input type="hidden" name="code" value=(code);
                    div.buttons { button.primary { "Pair this browser" } }
                }
            };
            Ok(visit.page("Pair", Frame::default(), content))
        })
        .await
}

/// The code is itself a secret that no other site has, so this form needs no other token.
pub async fn confirm(visit: Visit, body: Bytes) -> Page {
    visit
        .answer(async |visit| {
            let gate = &visit.web.gate;
            let cookie = gate
                .devices
                .finish_pairing(Fields::parse(&body).get("code").unwrap_or_default(), visit.browser())
                .await?;
            Ok(visit.signed_in(&cookie, "inbox"))
        })
        .await
}

pub fn greet_phone(visit: &Visit, Path(offered): Path<String>, code: &Secret, opened: &Notify) -> Page {
    if !code.matches(&offered) {
        return visit.trouble(&Problem::new(StatusCode::NOT_FOUND, "This link is from an earlier set-up."));
    }
    opened.notify_one();
    let content = html! {
        h1 { "This phone reaches the gate" }
        p { "On this network, a tap on a push opens the whole call, with its preview. You can close this page." }
    };
    visit.page("Phone", Frame::default(), content)
}
