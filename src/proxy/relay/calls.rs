//! `tools/list` and `tools/call`: every call is judged here, and then passed on or held.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rmcp::ErrorData;
use serde_json::Value;

use crate::action::{Call, Object, text};
use crate::gate::{Cleared, GateError, Proposal, Tool};
use crate::proxy::approval::chat_form as form;
use crate::proxy::approval::hold as held;
use crate::proxy::approval::replies as answers;
use crate::proxy::approval::tasks;
use crate::proxy::approval::tools as own_tools;
use crate::proxy::relay::upstream_set::RESTART_LIMIT;
use crate::proxy::session::request::Request;
use crate::upstream::Handle;
use crate::wire::{Reply, meta};

pub async fn list(request: &Request) -> Reply {
    let (client, fleet) = (&request.client, request.client.fleet());
    fleet.gather().await;
    fleet.refresh(!client.has_listed.swap(true, Ordering::Relaxed)).await;
    let catalogs: Vec<_> = fleet.upstreams.iter().map(|upstream| upstream.catalog()).collect();
    let mut result = match catalogs.as_slice() {
        [only] => only.extras.clone(),
        _ => Object::new(),
    };
    let tools = catalogs
        .iter()
        .flat_map(|catalog| catalog.shown())
        .chain(own_tools::definitions(&request.gate().config));
    result.insert("tools".into(), tools.collect());
    Ok(result.into())
}

/// Splits the parameters into name, arguments and the rest.
fn split(mut params: Object) -> Result<(String, Object, Object), ErrorData> {
    let Some(Value::String(name)) = params.shift_remove("name") else {
        return Err(ErrorData::invalid_params("`name` must be a string.", None));
    };
    let arguments = match params.shift_remove("arguments") {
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
    match params.keys().find(|key| ["NAME", "ARGUMENTS"].contains(&key.to_uppercase().as_str())) {
        Some(key) => Err(ErrorData::invalid_params(
            format!(
                "The parameter {key:?} differs from `name` or `arguments` only in case. The call was not run."
            ),
            None,
        )),
        None => Ok((name, arguments, params)),
    }
}

pub async fn call(request: &Arc<Request>, params: Object) -> Reply {
    if meta::text(&params, "requestState").starts_with(form::STATE_PREFIX) {
        return Box::pin(held::after_form(request, params)).await;
    }
    let (name, arguments, context) = split(params)?;
    if own_tools::NAMES.contains(&name.as_str()) {
        return Box::pin(own_tools::call(request, &name, arguments)).await;
    }
    let (upstream, tool) =
        match request.client.fleet().tool(&name).filter(|(upstream, _)| !upstream.is_stale()) {
            Some(found) => found,
            None => Box::pin(look_again(request, &name)).await?,
        };
    let proposal = Proposal {
        call: Call::mcp(&upstream.server.alias, tool.name(), arguments),
        context,
        tool: tool.clone(),
    };
    let cleared = match request.gate().pass(proposal, &request.client.run).await {
        Ok(cleared) => cleared,
        Err(proposal) => match Box::pin(held::submit(request, upstream, &name, *proposal)).await {
            Ok(held::Submission::Passed(cleared)) => cleared,
            Ok(held::Submission::Answered(reply)) => return reply,
            Err(GateError::NotFound(_)) => return Err(unknown_tool(request, &name)),
            Err(error) => return Ok(answers::refused(&error)),
        },
    };
    send(request, upstream, &tool, cleared).await
}

/// Only a tool that its server lists can be called, since a server might take another spelling for
/// a gated name.
async fn look_again<'a>(request: &'a Request, name: &str) -> Result<(&'a Arc<Handle>, Arc<Tool>), ErrorData> {
    let fleet = request.client.fleet();
    fleet.gather().await;
    if fleet.tool(name).is_none_or(|(upstream, _)| upstream.is_stale()) {
        fleet.refresh(false).await;
    }
    fleet.tool(name).ok_or_else(|| unknown_tool(request, name))
}

fn unknown_tool(request: &Request, name: &str) -> ErrorData {
    let mut sentences = vec![format!("Unknown tool: {}. The call was not run.", text::cut(name, 100))];
    sentences.extend(request.client.fleet().troubles());
    ErrorData::invalid_params(sentences.join(" "), None)
}

async fn send(request: &Arc<Request>, upstream: &Arc<Handle>, tool: &Tool, cleared: Cleared) -> Reply {
    let connection = match upstream.current() {
        Some(connection) => Ok(connection),
        None => Box::pin(upstream.connection(RESTART_LIMIT)).await,
    };
    let answer = match connection {
        Ok(connection) => {
            connection.call(cleared, &tool.definition["inputSchema"], request.clone(), request.rounds()).await
        }
        Err(failure) => Err(failure),
    };
    let result =
        answer.unwrap_or_else(|failure| Ok(answers::unanswered(&upstream.server.alias, &failure)))?;
    tasks::note_foreign(request, upstream, &result);
    Ok(result)
}
