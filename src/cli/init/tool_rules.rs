//! Drafts the rule for each of a server's tools: from its profile, or else from what the tools say of themselves.

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::profiles::Profile;
use crate::action::Object;
use crate::config::Server;
use crate::policy::{Meaning, Schema, is_among, likely_meaning, words_of};
use crate::proxy::AWAIT_TOOL;

const FOLDERS: &str = "FOLDERS";
const READING_WORDS: &str =
    "get list read search find query show describe view fetch lookup count stat status info";
const CHANGING_WORDS: &str =
    "set add create write update edit delete remove drop send post put run exec execute move
    start stop kill reset clear mark save apply replace and or";
/// Arguments that say where to save a result, and those that choose what a tool does.
const OUTPUTS: &str =
    "filename output outputpath outputfile outputdir outfile savepath saveas saveto dest destination";
const SELECTORS: &str = "operation action method subcommand mode";

#[derive(Default)]
pub struct ServerRules {
    pub profile: Option<String>,
    /// By the names that can be written without doubt. A `*` in a name would exempt others.
    pub tools: IndexMap<String, ToolRule>,
    /// For the server's entry: its `stateful` and `previews`.
    pub settings: Object,
}

pub enum ToolRule {
    Passes,
    /// With a comment, and its `approval`.
    Own(Option<String>, Value),
    /// It is held, and this `approval` is written as a comment.
    Likely(Value),
    Held,
}

impl ToolRule {
    pub fn passes_some(&self) -> bool {
        matches!(self, Self::Own(_, approval) if approval.get("x-unless").is_some())
    }
}

/// Whether the words of a name say that it only looks.
fn sounds_like_reading(name: &str) -> bool {
    let has = |known| words_of(name).iter().any(|word| is_among(word, known));
    has(READING_WORDS) && !has(CHANGING_WORDS)
}

/// Whether a tool needs a command or a statement, some of which only read.
fn takes_code(schema: &Value) -> bool {
    Schema(schema)
        .required()
        .any(|name| matches!(likely_meaning(name), Some(Meaning::Shell(_) | Meaning::Sql(_))))
}

pub fn draft(server: &Server, tools: &[Value]) -> ServerRules {
    let is_plain =
        |name: &&str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-./:".contains(c));
    let named: Vec<_> =
        tools.iter().filter_map(|tool| Some((tool["name"].as_str().filter(is_plain)?, tool))).collect();
    let profile = Profile::of(&named.iter().map(|(name, _)| *name).collect::<Vec<_>>());
    let (folders, mut rules) = (folders_of(server), IndexMap::new());
    for &(name, tool) in &named {
        let (hints, schema) = (&tool["annotations"], &tool["inputSchema"]);
        let fitted = |approval: &Value| fitted(approval.clone(), schema, folders.as_ref());
        let is_hinted = hints["readOnlyHint"] == true && hints["destructiveHint"] != true;
        let has_no_hint = hints["readOnlyHint"].is_null() && hints["destructiveHint"] != true;
        let rule = match (&profile, profile.as_ref().and_then(|profile| profile.rule(name))) {
            // The gate renames this one, so a client's own rule about it no longer matches.
            _ if name == AWAIT_TOOL || rules.contains_key(name) => ToolRule::Held,
            (_, Some(rule)) => ToolRule::Own(rule.note.clone(), fitted(&rule.approval)),
            (Some(profile), None) if profile.passes(name) => ToolRule::Passes,
            (Some(_), None) => ToolRule::Held,
            (None, _) => match fitted(&for_reading(schema, folders.is_some())) {
                Value::Bool(false) if is_hinted => ToolRule::Passes,
                approval if is_hinted => ToolRule::Own(None, approval),
                approval if (has_no_hint && sounds_like_reading(name)) || takes_code(schema) => {
                    ToolRule::Likely(approval)
                }
                _ => ToolRule::Held,
            },
        };
        rules.insert(name.to_owned(), rule);
    }
    let settings = profile.as_ref().map(|profile| settings(profile, &named, &rules)).unwrap_or_default();
    ServerRules { profile: profile.map(|profile| profile.title), tools: rules, settings }
}

/// A preview is left out if this version of the server has no tool for it that passes.
fn settings(profile: &Profile, tools: &[(&str, &Value)], rules: &IndexMap<String, ToolRule>) -> Object {
    let mut previews = Object::new();
    for (name, tool) in tools {
        let mut own = profile.previews(name, tool["description"].as_str().unwrap_or_default());
        own.retain(|preview| {
            let rule = preview["tool"].as_str().and_then(|tool| rules.get(tool));
            rule.is_some_and(|rule| matches!(rule, ToolRule::Passes) || rule.passes_some())
        });
        match own.as_slice() {
            [] => {}
            [only] => drop(previews.insert((*name).to_owned(), json!(only))),
            _ => drop(previews.insert((*name).to_owned(), json!(own))),
        }
    }
    let stateful = profile.stateful.then(|| ("stateful".to_owned(), true.into()));
    stateful
        .into_iter()
        .chain((!previews.is_empty()).then(|| ("previews".to_owned(), previews.into())))
        .collect()
}

/// The project, and the folders that the server is handed. `None` if its files are elsewhere.
fn folders_of(server: &Server) -> Option<Value> {
    let handed =
        server.handed_folders().into_iter().filter_map(|folder| folder.into_os_string().into_string().ok());
    let folders: indexmap::IndexSet<_> =
        [".".to_owned()].into_iter().chain(handed.filter(|folder| !folder.contains(['*', '$']))).collect();
    server.sees_these_files().then(|| json!(folders))
}

/// The `approval` of a tool that is said to only read. Some such tools do more with certain arguments.
fn for_reading(schema: &Value, sees_these_files: bool) -> Value {
    let (mut matched, mut ignore, mut is_narrowed) = (Object::new(), Vec::new(), false);
    let is_required = |name: &str| Schema(schema).required().any(|required| required == name);
    for name in Schema(schema).names() {
        let choices =
            if is_among(name, SELECTORS) { schema["properties"][name]["enum"].as_array() } else { None };
        let choices: Vec<_> = choices.into_iter().flatten().filter_map(Value::as_str).collect();
        let matcher = match likely_meaning(name) {
            _ if is_among(name, OUTPUTS) && !is_required(name) && sees_these_files => {
                is_narrowed = true;
                continue;
            }
            Some(Meaning::Within(_)) if sees_these_files => json!({ "within": FOLDERS }),
            Some(Meaning::Shell(_)) => json!({ "shell": "read_only" }),
            Some(Meaning::Sql(_)) => json!({ "sql": "read_only" }),
            _ if choices.iter().any(|choice| is_among(choice, CHANGING_WORDS)) => {
                json!({ "in": choices.into_iter().filter(|choice| sounds_like_reading(choice)).collect::<Vec<_>>() })
            }
            _ => {
                ignore.push(name);
                continue;
            }
        };
        matched.insert(name.to_owned(), matcher);
    }
    if matched.is_empty() && !is_narrowed {
        return json!(false);
    }
    let optional: Vec<_> = matched
        .iter()
        .filter(|(name, matcher)| !is_required(name) && matcher.get("in").is_none())
        .map(|(name, _)| name)
        .collect();
    json!({ "x-unless": { "args_match": matched, "optional": optional, "ignore": ignore } })
}

/// An `approval` for the installed version of a tool.
fn fitted(mut approval: Value, schema: &Value, folders: Option<&Value>) -> Value {
    let Some(fields) = approval.as_object_mut() else { return approval };
    let groups = match fields.shift_remove("x-unless") {
        Some(Value::Array(groups)) => groups,
        group => group.into_iter().collect(),
    };
    let mut groups: Vec<_> =
        groups.iter().filter_map(|group| fitted_group(group, Schema(schema), folders)).collect();
    match groups.len() {
        0 => {}
        1 => drop(fields.insert("x-unless".into(), groups.remove(0))),
        _ => drop(fields.insert("x-unless".into(), groups.into())),
    }
    approval
}

/// `None` if the group does not fit the tool, whose calls are then held.
fn fitted_group(group: &Value, schema: Schema<'_>, folders: Option<&Value>) -> Option<Value> {
    let names = |key| group[key].as_array().into_iter().flatten().filter_map(Value::as_str);
    let exists = |name: &&str| schema.has(name) != Some(false);
    let (mut matched, mut ignore) = (Object::new(), names("ignore").filter(exists).collect::<Vec<_>>());
    for (name, matcher) in group["args_match"].as_object().into_iter().flatten() {
        match (exists(&name.as_str()), matcher["within"] == FOLDERS, folders) {
            (false, ..) if names("optional").any(|optional| optional == name) => {}
            (false, ..) => return None,
            (true, true, None) => ignore.push(name),
            (true, true, Some(folders)) => {
                matched.entry(name).or_insert(matcher.clone())["within"] = folders.clone();
            }
            (true, false, _) => drop(matched.insert(name.clone(), matcher.clone())),
        }
    }
    let is_named = |name: &str| {
        matched
            .keys()
            .map(String::as_str)
            .chain(ignore.iter().copied())
            .any(|key| key.split('.').next() == Some(name) || key == name)
    };
    if !schema.required().all(is_named) {
        return None;
    }
    let optional: Vec<_> = names("optional").filter(|name| matched.contains_key(*name)).collect();
    let mut parts = Object::new();
    parts.extend((!matched.is_empty() || ignore.is_empty()).then(|| ("args_match".into(), json!(matched))));
    parts.extend((!optional.is_empty()).then(|| ("optional".into(), json!(optional))));
    parts.extend((!ignore.is_empty()).then(|| ("ignore".into(), json!(ignore))));
    Some(parts.into())
}
