//! Decisions that come back from a channel. Each must be signed, recent and new.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde_json::Value;

use super::Web;
use super::api::{Respond, parse_body};
use super::problem::Problem;
use crate::action::{ActionId, Proof, json};
use crate::config::Service;
use crate::gate::{Decision, GateError};
use crate::notify::{CALLBACK_WINDOW, Unverified, slack, webhook};

pub fn routes() -> Router<Arc<Web>> {
    Router::new().route("/webhooks/receive", post(receive)).route("/webhooks/slack", post(click))
}

/// The first channel whose secret signed the request.
fn signer<T>(attempts: impl Iterator<Item = Result<T, Unverified>>) -> Result<T, Problem> {
    let best = attempts
        .reduce(|first, next| if matches!(first, Ok(_) | Err(Unverified::Late)) { first } else { next });
    best.unwrap_or(Err(Unverified::Forged))
        .map_err(|reason| Problem::new(StatusCode::UNAUTHORIZED, reason.to_string()))
}

async fn accept_once(web: &Web, mark: &str) -> Result<(), Problem> {
    // Its timestamp may lie a whole window ahead, and is then good for one more.
    let is_fresh = web.gate.spend(mark, CALLBACK_WINDOW * 3).await?;
    if is_fresh {
        Ok(())
    } else {
        Err(Problem::new(StatusCode::CONFLICT, "This callback was received before, and a replay is refused."))
    }
}

async fn receive(State(web): State<Arc<Web>>, headers: HeaderMap, body: Bytes) -> Result<Response, Problem> {
    if headers.contains_key("x-slack-signature") {
        return click(State(web), headers, body).await;
    }
    let webhooks = web.channels.iter().filter_map(|channel| {
        if let Service::Webhook(service) = &channel.service { Some((&channel.name, service)) } else { None }
    });
    let (channel, service, message_id) = signer(webhooks.map(|(name, service)| {
        webhook::verify(service, &headers, &body, web.gate.now()).map(|id| (name, service, id))
    }))?;

    let mut event = json::object(parse_body::<Value>(&body)?);
    if event.get("type").is_some_and(|kind| webhook::OWN_EVENTS.iter().any(|own| kind == own)) {
        return Err(Problem::invalid("This is one of the gate's own events, not a decision."));
    }
    let mut data = event.shift_remove("data").map_or_else(
        || event.into_iter().filter(|(key, _)| key != "type" && key != "timestamp").collect(),
        json::object,
    );
    let id = data.shift_remove("id").ok_or_else(|| Problem::invalid("`data.id` must name the action."))?;
    let name = match (
        data.shift_remove("reviewer").map(|name| json::plain(&name)),
        service.decides_for.as_slice(),
    ) {
        (None, [only]) => only.clone(),
        (Some(name), allowed)
            if allowed.iter().any(|listed| listed.to_lowercase() == name.to_lowercase()) =>
        {
            name
        }
        _ => {
            return Err(GateError::Ineligible(format!(
                "`data.reviewer` must be the `reviewer` of the channel `{channel}`, or in its `decides_for`"
            ))
            .into());
        }
    };
    let decision = parse_body::<Respond>(Value::Object(data).to_string().as_bytes())?
        .decision(web.gate.human(&name, Proof::Webhook)?)?;
    accept_once(&web, &format!("webhook {channel} {message_id}")).await?;
    let action = web.gate.decide(&ActionId::from(json::plain(&id).as_str()), decision).await?;
    Ok(Json(web.gate.view(&action)).into_response())
}

/// Slack shows only a generic warning for an error status, so a refusal is told in a message.
async fn click(State(web): State<Arc<Web>>, headers: HeaderMap, body: Bytes) -> Result<Response, Problem> {
    let apps = web.channels.iter().filter_map(|channel| {
        if let Service::Slack(service) = &channel.service { Some(service) } else { None }
    });
    let (service, signature) = signer(apps.map(|service| {
        slack::verify(service, &headers, &body, web.gate.now()).map(|signature| (service, signature))
    }))?;
    let Some(click) = slack::Click::from_body(&body) else { return Ok(StatusCode::OK.into_response()) };
    accept_once(&web, &format!("slack {signature}")).await?;

    let decided = async {
        let entry = web
            .gate
            .config
            .runtime
            .reviewers
            .iter()
            .flatten()
            .find(|entry| entry.slack_user.as_ref() == Some(&click.user));
        let entry = entry.ok_or_else(|| {
            GateError::Ineligible(format!(
                "your Slack id, {}, is not the `slack_user` of any reviewer",
                click.user
            ))
        })?;
        let by = web.gate.human(entry.name.trim(), Proof::Slack)?;
        web.gate
            .decide(
                &click.action,
                Decision { by, choice: click.choice.clone(), reason: None, shown: click.shown.clone() },
            )
            .await
    };
    if let Err(error) = decided.await {
        tokio::spawn(click.answer(service.clone(), error.to_string()));
    }
    Ok(StatusCode::OK.into_response())
}
