//! Decisions that come back from a channel. The gate checks each one's signature.

use std::sync::Arc;
use std::time::{Duration, Instant};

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
use crate::action::ActionId;
use crate::config::{Service, Slack};
use crate::formats::json;
use crate::gate::{ActionView, Choice, Decision, GateError, Signed, Unverified};
use crate::notify::{slack, webhook};
use crate::spawn;

/// Slack waits three seconds.
const ACKNOWLEDGE_WITHIN: Duration = Duration::from_secs(2);

/// No longer than a signature is good for, so that the gate still knows it if it was spent.
const KEPT_FOR: Duration = Duration::from_secs(5 * 60);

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

async fn receive(State(web): State<Arc<Web>>, headers: HeaderMap, body: Bytes) -> Result<Response, Problem> {
    if headers.contains_key("x-slack-signature") {
        return click(State(web), headers, body).await;
    }
    let webhooks = web.channels.iter().filter_map(|channel| {
        if let Service::Webhook(service) = &channel.service { Some((&channel.name, service)) } else { None }
    });
    let signed = signer(
        webhooks.map(|(name, service)| web.gate.callbacks.check_webhook(name, service, &headers, &body)),
    )?;

    let mut event = json::object(parse_body::<Value>(&body)?);
    if event.get("type").is_some_and(|kind| webhook::OWN_EVENTS.iter().any(|own| kind == own)) {
        return Err(Problem::invalid("This is one of the gate's own events, not a decision."));
    }
    let mut data = event.shift_remove("data").map_or_else(
        || event.into_iter().filter(|(key, _)| key != "type" && key != "timestamp").collect(),
        json::object,
    );
    let id = data.shift_remove("id").ok_or_else(|| Problem::invalid("`data.id` must name the action."))?;
    let by = signed.human(data.shift_remove("reviewer").map(|name| json::plain(&name)).as_deref())?;
    let decision = parse_body::<Respond>(Value::Object(data).to_string().as_bytes())?.decision(&by)?;
    let decision = Decision { once: Some(signed.once), ..decision };
    let action = web.gate.decisions.decide(&ActionId::from(json::plain(&id).as_str()), decision).await?;
    Ok(Json(ActionView::of(&action, &web.gate.links)).into_response())
}

/// Slack shows only a generic warning for an error status, so a refusal is told in a message.
async fn click(State(web): State<Arc<Web>>, headers: HeaderMap, body: Bytes) -> Result<Response, Problem> {
    let apps = web.channels.iter().filter_map(|channel| {
        if let Service::Slack(service) = &channel.service { Some((&channel.name, service)) } else { None }
    });
    let (service, signed) = signer(apps.map(|(name, service)| {
        Ok((service, web.gate.callbacks.check_slack(name, service, &headers, &body)?))
    }))?;
    let Some(click) = slack::Click::from_body(&body) else { return Ok(StatusCode::OK.into_response()) };
    let counted = tokio::spawn(count(web.clone(), service.clone(), signed, click));
    match tokio::time::timeout(ACKNOWLEDGE_WITHIN, counted).await {
        Ok(Ok(Err(replayed))) => Err(replayed.into()),
        _ => Ok(StatusCode::OK.into_response()),
    }
}

/// Slack sends a click once, so it is kept until the store takes it. Only a replay is an error.
async fn count(web: Arc<Web>, service: Slack, signed: Signed, click: slack::Click) -> Result<(), GateError> {
    let tell = |reason: String| drop(spawn::task(click.clone().answer(service.clone(), reason)));
    let decide = async || {
        let by = signed.human(Some(&click.user))?;
        let choice = if click.approves { Choice::approve(&by)? } else { Choice::reject(&by) };
        let decision = Decision { once: Some(signed.once.clone()), ..choice.of(click.shown.clone()) };
        web.gate.decisions.decide(&click.action, decision).await
    };
    let (give_up, _turn, mut is_told) = (Instant::now() + KEPT_FOR, web.clicks.lock().await, false);
    loop {
        match decide().await {
            Ok(_) => return Ok(()),
            Err(replayed @ GateError::Replayed) => return Err(replayed),
            Err(error) if error.is_transient() && Instant::now() < give_up => {
                if !std::mem::replace(&mut is_told, true) {
                    tell(format!("Your click is kept, and counts once the store answers: {error}"));
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            Err(error) => {
                tell(error.to_string());
                return Ok(());
            }
        }
    }
}
