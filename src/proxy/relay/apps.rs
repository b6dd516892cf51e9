//! MCP Apps call their server's tools by the plain names that are written into them, and know nothing of
//! the prefixes that several servers get.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde_json::{Value, json};

use crate::upstream::{Catalog, Handle};

const EXTENSION: &str = "io.modelcontextprotocol/ui";
const OLD_KEY: &str = "ui/resourceUri";

fn has_app(catalog: &Catalog) -> bool {
    catalog.list.tools.iter().any(|tool| tool["_meta"].get("ui").or(tool["_meta"].get(OLD_KEY)).is_some())
}

fn is_for_apps(tool: &Value) -> bool {
    tool["_meta"]["ui"]["visibility"].as_array().is_none_or(|callers| callers.contains(&json!("app")))
}

/// The plain names that Apps may call, each with the listed names that it could stand for.
/// A hidden tool counts too, or its App's calls would go to another server.
pub fn plain_names(upstreams: &[Arc<Handle>]) -> BTreeMap<String, Vec<String>> {
    // Such a name is that server's, also while it is down or hides the tool.
    let has_prefix = |name: &str| {
        upstreams.iter().any(|upstream| name.starts_with(&format!("{}__", upstream.server.alias)))
    };
    let mut names = BTreeMap::<_, Vec<_>>::new();
    for catalog in upstreams.iter().map(|upstream| upstream.catalog()).filter(|catalog| has_app(catalog)) {
        for (name, listed) in &catalog.tools {
            if name != listed.tool.name()
                && !has_prefix(listed.tool.name())
                && is_for_apps(catalog.as_listed(listed))
            {
                names.entry(listed.tool.name().to_owned()).or_default().push(name.clone());
            }
        }
    }
    names
}

/// Some hosts let an App call only what is listed. A host of Apps keeps these entries from its model.
pub fn entries(upstreams: &[Arc<Handle>], capabilities: &Value, listed: &[Value]) -> Vec<Value> {
    if capabilities["extensions"].get(EXTENSION).is_none() {
        return Vec::new();
    }
    let by_name: HashMap<_, _> =
        listed.iter().filter_map(|tool| Some((tool["name"].as_str()?, tool))).collect();
    let mut entries = Vec::new();
    for (plain, meant) in plain_names(upstreams) {
        if let ([only], false) = (meant.as_slice(), by_name.contains_key(plain.as_str()))
            && let Some(tool) = by_name.get(only.as_str())
        {
            let mut entry = (*tool).clone();
            (entry["name"], entry["_meta"]) = (plain.into(), json!({ "ui": { "visibility": ["app"] } }));
            entries.push(entry);
        }
    }
    entries
}
