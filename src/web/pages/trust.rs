//! Who and what is trusted: changed tools, grants and signed-in browsers.

use bytes::Bytes;
use maud::{Markup, html};

use super::diff::{self, Budget};
use super::layout::{Frame, moment};
use super::values::marked;
use super::{Page, Visit};
use crate::action::{Grant, Reviewer};
use crate::formats::{json, text};
use crate::gate::{Device, Pin};
use crate::web::problem::Problem;

fn button(visit: &Visit, name: &str, value: &str, label: &str) -> Markup {
    html! {
        form method="post" action=(visit.to("trust")) {
            (visit.csrf_field())
            button.small name=(name) value=(value) { (label) }
        }
    }
}

pub async fn show(visit: Visit) -> Page {
    visit
        .answer(async |visit| {
            let (reviewer, gate) = (visit.reviewer()?.reviewer().clone(), &visit.web.gate);
            let (pins, grants, mut devices) =
                (gate.trust.pins().await?, gate.trust.grants().await?, gate.devices.list().await?);
            devices.retain(|device| device.is_managed_by(&reviewer));
            visit.render(move |visit| page(visit, &reviewer, &pins, &grants, &devices)).await
        })
        .await
}

fn page(visit: &Visit, reviewer: &Reviewer, pins: &[Pin], grants: &[Grant], devices: &[Device]) -> Page {
    let (rules, budget) = (visit.web.gate.rules(), Budget::for_a_page());
    let changed: Vec<_> =
        pins.iter().filter_map(|pin| Some((pin, pin.changed.clone()?, pin.change_digest()?))).collect();
    let content = html! {
        h1 { "Trust" }
        section {
            h2 { "Changed tools" }
            @if changed.is_empty() { p.quiet { "None. " (text::count(pins.len(), "tool")) " pinned." } }
            @for (pin, now, digest) in changed {
                div.card.wait {
                    h3 { code { (marked(&pin.tool_id)) } }
                    p { "Calls to it are held until this change is accepted." }
                    (diff::fields(&json::object(pin.accepted.clone()), &json::object(now), budget))
                    @let change = serde_json::json!([pin.tool_id, digest]).to_string();
                    @if let Some(reason) = pin.needs_an_admin(&rules) {
                        p.fault { "Take care: " (marked(&reason)) "." }
                    }
                    @if pin.objection(&rules, reviewer).is_none() {
                        (button(visit, "pin", &change, "Accept the change"))
                    }
                }
            }
        }
        section {
            h2 { "Grants" }
            @if grants.is_empty() {
                p.quiet { "None. You can grant later calls when you approve one." }
            } @else {
                p.quiet { (Grant::NOTE_ON_SERVERS) }
            }
            ul.rows {
                @for grant in grants {
                    li.row {
                        div {
                            p {
                                (marked(&grant.describe_but_the_end()))
                                @if let Some(end) = grant.expires_at { (moment(end)) }
                            }
                            p.quiet {
                                "Granted by " (marked(&grant.by.reviewer.name))
                                ", " (moment(grant.created_at))
                            }
                        }
                        (button(visit, "grant", &grant.id, "Revoke"))
                    }
                }
            }
        }
        section {
            h2 { "Signed-in browsers" }
            ul.rows {
                @for device in devices {
                    @let is_this = visit.device.as_ref().is_some_and(|own| own.device_id == device.id);
                    li.row {
                        div {
                            p {
                                (marked(&device.label))
                                @if is_this { " " span.badge.calm { "this one" } }
                            }
                            p.quiet {
                                (marked(&device.owner.reviewer.name))
                                ", since " (moment(device.paired_at))
                            }
                        }
                        @let label = if is_this { "Sign out" } else { "Revoke" };
                        (button(visit, "device", &device.id, label))
                    }
                }
            }
        }
    };
    visit.page("Trust", Frame::default(), content)
}

pub async fn change(visit: Visit, body: Bytes) -> Page {
    visit
        .answer(async |visit| {
            let (by, form, gate) = (visit.reviewer()?.clone(), visit.form(&body)?, &visit.web.gate);
            match (
                form.get("grant"),
                form.get("device"),
                form.get("pin").and_then(|pin| serde_json::from_str(pin).ok()),
            ) {
                (Some(id), ..) => gate.trust.revoke_grant(id.to_owned(), by).await.map(drop)?,
                (_, Some(id), _) => gate.devices.revoke(id.to_owned(), by).await.map(drop)?,
                (.., Some(change)) => gate.trust.accept_pins(vec![change], by.approver()?).await?,
                _ => return Err(Problem::invalid("The form names nothing to change.")),
            }
            Ok(visit.redirect("trust"))
        })
        .await
}
