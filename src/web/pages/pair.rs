//! Pairing a browser. Opening the link only shows a button, so a previewer cannot use it up.

use axum::extract::Path;
use bytes::Bytes;
use maud::html;

use super::layout::Frame;
use super::values::marked;
use super::visit::Fields;
use super::{Page, Visit};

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
