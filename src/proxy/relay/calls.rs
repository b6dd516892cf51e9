//! The upstreams' tools: listing them, finding the one that a call names, and sending a call that passed.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rmcp::ErrorData;
use serde_json::Value;
use tokio::time::Instant;

use super::clients::Relay;
use super::upstream_set::RESTART_LIMIT;
use super::{apps, tasks};
use crate::action::Object;
use crate::formats::text;
use crate::gate::{Cleared, Tool};
use crate::proxy::session::Request;
use crate::upstream::{Answer, Handle};
use crate::wire::{Body, Reply};

/// `tools/list`, with the gate's own tools last.
pub async fn list(relay: &Arc<Relay>, request: &Request, own_tools: impl FnOnce() -> Vec<Value>) -> Reply {
    let upstreams = relay.upstreams();
    upstreams.await_startup().await;
    // A server that comes later would never be seen.
    if request.habits().lists_once || (request.profile.is_modern() && !relay.subscribers.hears_of_tools()) {
        upstreams.await_stragglers().await;
    }
    upstreams.ensure_wrapped_is_up()?;
    upstreams.refresh(!relay.has_listed.swap(true, Ordering::Relaxed)).await;
    let catalogs: Vec<_> = upstreams.all.iter().map(|upstream| upstream.catalog()).collect();
    let mut result = match catalogs.as_slice() {
        [only] => only.extras.clone(),
        _ => Object::new(),
    };
    let rules = relay.client.shared.gate.rules();
    let (mut tools, is_modern) = (Vec::new(), request.profile.is_modern());
    for catalog in &catalogs {
        tools.extend(catalog.offered(&rules).map(|(name, listed)| catalog.shown(listed, name, is_modern)));
    }
    tools.extend(own_tools());
    tools.extend(apps::entries(&upstreams.all, &request.profile.capabilities, &tools));
    result.insert("tools".into(), tools.into());
    Ok(result.into())
}

/// Splits the parameters into name, arguments and the rest.
pub fn split(params: Object) -> Result<(String, Object, Object), ErrorData> {
    let (mut name, mut arguments, mut rest) = (None, None, Object::new());
    for (key, value) in params {
        match key.as_str() {
            "name" => name = Some(value),
            "arguments" => arguments = Some(value),
            _ => drop(rest.insert(key, value)),
        }
    }
    let Some(Value::String(name)) = name else {
        return Err(ErrorData::invalid_params("`name` must be a string.", None));
    };
    let arguments = match arguments {
        Some(Value::Object(arguments)) => arguments,
        None | Some(Value::Null) => Object::new(),
        Some(_) => {
            return Err(ErrorData::invalid_params(
                "`arguments` must be an object. The call was not run.",
                None,
            ));
        }
    };
    // A server that ignores letter case would read such a key in place of the one that was judged.
    match rest
        .keys()
        .find(|key| ["name", "arguments"].iter().any(|judged| text::equal_ignoring_case(key, judged)))
    {
        Some(key) => Err(ErrorData::invalid_params(
            format!(
                "The parameter {key:?} differs from `name` or `arguments` only in case. The call was not run."
            ),
            None,
        )),
        None => Ok((name, arguments, rest)),
    }
}

/// Only a tool that its server lists can be called, since a server might take another spelling for
/// a gated name.
pub async fn find_tool<'a>(
    relay: &'a Arc<Relay>,
    name: &str,
) -> Result<(&'a Arc<Handle>, Arc<Tool>), ErrorData> {
    let upstreams = relay.upstreams();
    let find = || upstreams.tool(&relay.client.shared.gate.rules(), name);
    match find() {
        Some(found) if !found.0.is_stale() => return Ok(found),
        Some((upstream, _)) => Box::pin(upstream.refresh(Instant::now())).await,
        None => upstreams.await_startup().await,
    }
    if find().is_none() {
        Box::pin(upstreams.refresh(false)).await;
    }
    find().ok_or_else(|| unknown_tool(relay, name))
}

pub fn unknown_tool(relay: &Arc<Relay>, name: &str) -> ErrorData {
    let mut sentences = vec![format!("Unknown tool: {}. The call was not run.", text::cut(name, 100))];
    let (upstreams, rules) = (relay.upstreams(), relay.client.shared.gate.rules());
    if let Some(mut meant) = apps::plain_names(&upstreams.all).remove(name) {
        meant.retain(|listed| upstreams.tool(&rules, listed).is_some());
        sentences.extend(
            (!meant.is_empty()).then(|| format!("Several servers have it. Name one: {}.", meant.join(", "))),
        );
    }
    sentences.extend(upstreams.outages());
    ErrorData::invalid_params(sentences.join(" "), None)
}

pub async fn send(
    relay: &Relay,
    request: &Arc<Request>,
    upstream: &Arc<Handle>,
    tool: &Tool,
    cleared: Cleared,
) -> Answer<Body> {
    let connection = match upstream.current() {
        Some(connection) if !upstream.follows_roots() && !connection.needs_check() => Ok(connection),
        _ => Box::pin(upstream.connection(RESTART_LIMIT)).await,
    };
    let answer = match connection {
        Ok(connection) => {
            connection.call(cleared, &tool.definition["inputSchema"], request.clone(), request.rounds()).await
        }
        Err(failure) => Err(failure),
    };
    if let Ok(Ok(Body::Json(result))) = &answer {
        tasks::note(relay, upstream, result);
    }
    answer
}
