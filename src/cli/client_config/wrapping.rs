//! Puts the gate into an entry, and takes it out again. A program's entry changes only in its command line.

use std::path::Path;

use serde_json::{Value, json};

use super::entry::{Connection, Entry, command_key, connection_part, nesting, words};
use super::remote::{self, Handover};
use crate::action::Object;
use crate::clients::Setup;
use crate::clients::keys::{ELSEWHERE_KEYS, TYPE_KEYS, URL_KEYS, is_connection_key};
use crate::formats::json;

fn connection_part_mut(entry: &mut Value) -> &mut Value {
    match nesting(entry) {
        Some(key) => &mut entry[key],
        None => entry,
    }
}

fn set_words(entry: &mut Value, mut words: Vec<Value>, as_list: bool) {
    let key = command_key(entry);
    let part = connection_part_mut(entry);
    if as_list {
        part[key] = words.into();
    } else if !words.is_empty() {
        part[key] = words.remove(0);
        part["args"] = words.into();
    }
}

/// An entry for a server that the client does not have yet.
pub fn new_entry(setup: &Setup, words: Vec<String>, variables: Object) -> Value {
    let mut entry = if setup.needs_program_type { json!({ "type": setup.program_type }) } else { json!({}) };
    set_words(&mut entry, words.into_iter().map(Value::from).collect(), setup.has_command_list);
    if !variables.is_empty() {
        entry[setup.env_key] = variables.into();
    }
    entry
}

/// The entry with `gate` as its command. An error says what cannot be carried over.
pub fn wrap(entry: &Entry, mut gate: Vec<String>) -> Result<Value, String> {
    let (mut value, setup) = (entry.value().clone(), &entry.client().setup);
    let is_set = |key: &&str| ![json!(null), json!(false), json!("local")].contains(&value[*key]);
    if let Some(key) = ELSEWHERE_KEYS.into_iter().find(is_set) {
        return Err(format!("with `{key}`, the client starts it where the gate cannot reach its store"));
    }
    if let Some(limit) = entry.layers_anywhere().iter().filter_map(Entry::time_limit).min() {
        gate.extend(["--time-limit".into(), format!("{}s", limit.as_secs_f64().min(86_400.0))]);
    }
    let tail = match entry.connection() {
        Connection::Program(command) => {
            ensure_plain_program(entry, &command[0])?;
            gate.extend(variables_option(entry));
            gate.extend(entry.has_own_folder().then(|| "--own-folder".into()));
            gate.push("--".into());
            words(&value)
        }
        Connection::Remote(url) => {
            hand_over(connection_part_mut(&mut value), Handover::of(entry, &url)?, setup);
            gate.push("--remote".into());
            Vec::new()
        }
        Connection::Gate { .. } | Connection::None => {
            return Err("it has no command or URL of its own".into());
        }
    };
    set_words(&mut value, gate.into_iter().map(Value::from).chain(tail).collect(), setup.has_command_list);
    Ok(value)
}

fn ensure_plain_program(entry: &Entry, command: &str) -> Result<(), String> {
    let part = connection_part(entry.value());
    if URL_KEYS.iter().any(|key| part[key].as_str().is_some_and(|url| !url.is_empty())) {
        return Err("it has both a command and a URL".into());
    }
    if let Some(kind) = part["type"].as_str().filter(|kind| !["stdio", "local"].contains(kind)) {
        return Err(format!("it has a command, and `{kind}` is not the `type` of one"));
    }
    if !(part["args"].is_array() || part["args"].is_null())
        || part["command"].is_array() != entry.client().setup.has_command_list
    {
        return Err("its command and arguments are not written as the client expects".into());
    }
    let is_path = command.contains(['$', '{']) || entry.project.join(command).exists();
    if command.trim().contains(' ') && !is_path {
        return Err("its `command` is a whole command line; put the arguments in `args`".into());
    }
    Ok(())
}

/// The variables of a program's entry that its `--env` does not name.
pub fn unlisted_variables(entry: &Entry) -> Vec<String> {
    let listed = match entry.connection() {
        Connection::Program(_) => Vec::new(),
        Connection::Gate { wrap, .. } if !wrap.command.is_empty() => wrap.env,
        _ => return Vec::new(),
    };
    let names = entry.layers_anywhere().into_iter().flat_map(|layer| layer.variable_names());
    let names: indexmap::IndexSet<_> =
        names.chain(entry.variables_in_file().into_iter().map(|(name, _)| name)).collect();
    names.into_iter().filter(|name| !listed.contains(name)).collect()
}

fn variables_option(entry: &Entry) -> Option<String> {
    let names = unlisted_variables(entry);
    (!names.is_empty()).then(|| format!("--env={}", names.join(",")))
}

/// A wrapped entry with the variables that it has gained since, and with another program. `None` if nothing changes.
pub fn refreshed(entry: &Entry, program: Option<&Path>) -> Option<Value> {
    let mut new = words(entry.value());
    if let Some((option, at)) = variables_option(entry).zip(new.iter().position(|word| word == "--")) {
        new.insert(at, option.into());
    }
    if let Some(program) = program {
        *new.first_mut()? = program.to_string_lossy().into();
    }
    if new == words(entry.value()) {
        return None;
    }
    let mut value = entry.value().clone();
    set_words(&mut value, new, entry.client().setup.has_command_list);
    Some(value)
}

fn hand_over(part: &mut Value, handover: Handover, setup: &Setup) {
    let mut fields = json::object(part.take());
    fields.retain(|key, _| !is_connection_key(key));
    for key in TYPE_KEYS {
        fields.entry(key).and_modify(|kind| *kind = setup.program_type.into());
    }
    // The command goes before the variables.
    fields.insert("command".into(), Value::Null);
    fields.extend((!setup.has_command_list).then(|| ("args".into(), Value::Null)));
    fields.extend(
        (!handover.passed_on.is_empty())
            .then(|| ("env_vars".into(), handover.passed_on.into_iter().collect())),
    );
    fields.insert(setup.env_key.into(), handover.variables.into());
    *part = fields.into();
}

/// A wrapped program's entry without the gate.
pub fn unwrap_program(wrapped: &Value, before: &Value) -> Value {
    let mut value = wrapped.clone();
    let command: Vec<_> = words(wrapped).into_iter().skip_while(|word| word != "--").skip(1).collect();
    let has_arguments = command.len() > 1 || connection_part(before).get("args").is_some();
    set_words(&mut value, command, wrapped["command"].is_array());
    if !has_arguments && let Some(fields) = connection_part_mut(&mut value).as_object_mut() {
        fields.shift_remove("args");
    }
    value
}

/// A wrapped remote entry without the gate. `before` shows how its client writes the connection.
pub fn unwrap_remote(wrapped: &Value, before: &Value, is_toml: bool) -> Value {
    let is_of_connection = |key: &str| {
        is_connection_key(key)
            || TYPE_KEYS.contains(&key)
            || ["command", "args", "env", "environment", "env_vars"].contains(&key)
    };
    let (mut value, mut fields) = (wrapped.clone(), json::object(connection_part(before).clone()));
    fields.retain(|key, _| is_of_connection(key));
    remote::take_back(wrapped, &mut fields, is_toml);
    let part = connection_part_mut(&mut value);
    fields.extend(json::object(part.take()).into_iter().filter(|(key, _)| !is_of_connection(key)));
    *part = fields.into();
    value
}
