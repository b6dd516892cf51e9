//! Prompts, resources, completion and the other requests that are relayed ungated.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::future::join_all;
use rmcp::ErrorData;
use serde_json::{Value, json};

use super::clients::Relay;
use super::upstream_set::{RESTART_LIMIT, UpstreamSet};
use crate::action::Object;
use crate::formats::text;
use crate::policy::NamePattern;
use crate::proxy::session::Request;
use crate::proxy::session::eras::unknown_method;
use crate::upstream::{Failure, Handle, repair_item};
use crate::wire::{Reply, meta};

/// One of MCP's lists, other than the tools.
struct List {
    method: &'static str,
    capability: &'static str,
    items: &'static str,
    /// The field that names an item.
    key: &'static str,
}

const PROMPTS: List = List { method: "prompts/list", capability: "prompts", items: "prompts", key: "name" };
const RESOURCES: List =
    List { method: "resources/list", capability: "resources", items: "resources", key: "uri" };
const TEMPLATES: List = List {
    method: "resources/templates/list",
    capability: "resources",
    items: "resourceTemplates",
    key: "uriTemplate",
};

const SKILLS_EXTENSION: &str = "io.modelcontextprotocol/skills";

pub fn unanswered(upstream: &Handle, failure: &Failure) -> ErrorData {
    ErrorData::internal_error(
        format!("The server `{}` did not answer: {failure}.", upstream.server.alias),
        None,
    )
}

pub async fn forward(request: &Arc<Request>, upstream: &Handle, method: &str, params: Object) -> Reply {
    let answer = async {
        upstream
            .connection(RESTART_LIMIT)
            .await?
            .request(method, params, request.clone(), request.rounds())
            .await
    };
    answer.await.map_err(|failure| unanswered(upstream, &failure))?
}

pub async fn handle(relay: &Arc<Relay>, request: &Arc<Request>, method: &str, mut params: Object) -> Reply {
    let upstreams = relay.upstreams();
    upstreams.await_startup().await;
    if let Some(list) = [&PROMPTS, &RESOURCES, &TEMPLATES].into_iter().find(|list| list.method == method) {
        relay.has_listed.store(true, Ordering::Relaxed);
        return match upstreams.all.as_slice() {
            [only] if !only.is_starting() => forward(request, only, method, params).await,
            _ if upstreams.capabilities(false).get(list.capability).is_none() => {
                Err(unknown_method(method, ""))
            }
            _ => Ok(json!({ list.items: merged_list(upstreams, list).await })),
        };
    }
    if matches!(method, "prompts/get" | "resources/read") && upstreams.all.iter().any(|up| up.follows_roots())
    {
        request.renew_roots().await?;
    }
    let upstream = match method {
        "prompts/get" => prompt_owner(upstreams, params.get_mut("name")).await?,
        "completion/complete" => match params.get_mut("ref").filter(|reference| reference.is_object()) {
            Some(reference) if reference["type"] == "ref/prompt" => {
                prompt_owner(upstreams, reference.get_mut("name")).await?
            }
            reference => first(
                resource_owners(
                    upstreams,
                    reference.and_then(|reference| reference["uri"].as_str()).unwrap_or_default(),
                )
                .await,
                method,
            )?,
        },
        "resources/read" | "resources/directory/read" => {
            return read(upstreams, request, method, params).await;
        }
        "skills/list" | "skills/get" => {
            let has_skills = |upstream: &&Arc<Handle>| {
                upstream.current().is_some_and(|connection| {
                    connection.capabilities["extensions"].get(SKILLS_EXTENSION).is_some()
                })
            };
            first(upstreams.all.iter().filter(has_skills).collect(), method)?
        }
        // A method that MCP does not define could act unseen.
        _ => {
            let allowed = upstreams
                .all
                .iter()
                .find(|upstream| request.gate().rules().relays(&upstream.server.alias, method));
            allowed.ok_or_else(|| {
                unknown_method(
                    method,
                    ". Countersign relays a method outside MCP only if `servers.NAME.methods` lists it.",
                )
            })?
        }
    };
    match forward(request, upstream, method, params).await {
        // Another upstream's completions were announced for all.
        Err(error)
            if method == "completion/complete" && error.code.0 == -32601 && upstreams.all.len() > 1 =>
        {
            Ok(json!({ "completion": { "values": [] } }))
        }
        reply => reply,
    }
}

fn first<'a>(candidates: Vec<&'a Arc<Handle>>, method: &str) -> Result<&'a Arc<Handle>, ErrorData> {
    candidates.into_iter().next().ok_or_else(|| unknown_method(method, ""))
}

/// One list from every upstream's pages, noting who owns each item. Of two with one URI, the first counts.
async fn merged_list(upstreams: &UpstreamSet, list: &List) -> Vec<Value> {
    let fetch = async |(index, connection): (usize, Arc<crate::upstream::Connection>)| {
        let listed = tokio::time::timeout(RESTART_LIMIT, connection.list_all(list.method, list.items)).await;
        (index, listed.ok().and_then(Result::ok).unwrap_or_default().0)
    };
    let listings =
        join_all(upstreams.offering(list.capability).into_iter().map(fetch).collect::<Vec<_>>()).await;
    let mut owners = upstreams.owners.lock();
    owners.retain(|(items, _), _| *items != list.items);
    let mut all = Vec::new();
    for (index, items) in listings {
        for mut item in items {
            let Some(own_name) = item[list.key].as_str().map(str::to_owned) else { continue };
            let name =
                if list.key == "name" { upstreams.all[index].exposed(&own_name) } else { own_name.clone() };
            if let std::collections::hash_map::Entry::Vacant(slot) = owners.entry((list.items, name.clone()))
            {
                slot.insert((index, own_name));
                item[list.key] = name.as_str().into();
                if !item["name"].is_string() {
                    item["name"] = name.into();
                }
                repair_item(&mut item);
                all.push(item);
            }
        }
    }
    all
}

/// Finds a prompt's upstream, and rewrites `name` to what that calls it.
async fn prompt_owner<'a>(
    upstreams: &'a UpstreamSet,
    name: Option<&mut Value>,
) -> Result<&'a Arc<Handle>, ErrorData> {
    if let [only] = upstreams.all.as_slice() {
        return Ok(only);
    }
    let name = name.ok_or_else(|| ErrorData::invalid_params("The prompt's `name` is missing.", None))?;
    let key = (PROMPTS.items, crate::formats::json::plain(name));
    if !upstreams.owners.lock().contains_key(&key) {
        merged_list(upstreams, &PROMPTS).await;
    }
    let owner = upstreams.owners.lock().get(&key).cloned();
    let (index, own_name) = owner.ok_or_else(|| {
        ErrorData::invalid_params(format!("Unknown prompt: {}", text::cut(&key.1, 100)), None)
    })?;
    *name = own_name.into();
    Ok(&upstreams.all[index])
}

fn matches_template(template: &str, uri: &str) -> bool {
    let literal_parts = template.split('{').enumerate().map(|(index, part)| {
        if index == 0 { part } else { part.split_once('}').map_or("", |(_, rest)| rest) }
    });
    template == uri || NamePattern::new(literal_parts.collect::<Vec<_>>().join("*")).matches(uri)
}

/// The upstream that lists a resource or has a template for it. Failing that, every one that has
/// resources, since a tool may link to one that is not listed.
pub async fn resource_owners<'a>(upstreams: &'a UpstreamSet, uri: &str) -> Vec<&'a Arc<Handle>> {
    if let [only] = upstreams.all.as_slice() {
        return vec![only];
    }
    let known = || {
        let owners = upstreams.owners.lock();
        let listed = owners.get(&(RESOURCES.items, uri.to_owned())).map(|(index, _)| *index);
        let templated = owners
            .iter()
            .filter(|((items, template), _)| *items == TEMPLATES.items && matches_template(template, uri));
        let indexes: std::collections::BTreeSet<_> =
            listed.map_or_else(|| templated.map(|(_, (index, _))| *index).collect(), |index| [index].into());
        Some(indexes).filter(|indexes| !indexes.is_empty())
    };
    if known().is_none() {
        tokio::join!(merged_list(upstreams, &RESOURCES), merged_list(upstreams, &TEMPLATES));
    }
    let indexes = known()
        .unwrap_or_else(|| upstreams.offering("resources").into_iter().map(|(index, _)| index).collect());
    indexes.into_iter().map(|index| &upstreams.all[index]).collect()
}

async fn read(upstreams: &UpstreamSet, request: &Arc<Request>, method: &str, params: Object) -> Reply {
    let uri = meta::text(&params, "uri");
    let mut first_error = None;
    for upstream in resource_owners(upstreams, uri).await {
        match forward(request, upstream, method, params.clone()).await {
            Err(error) => first_error = first_error.or(Some(error)),
            found => return found,
        }
    }
    Err(first_error
        .unwrap_or_else(|| ErrorData::resource_not_found("Resource not found", Some(json!({ "uri": uri })))))
}
