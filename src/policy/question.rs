//! The question where no rule words one: a short line with the arguments that matter.

use serde_json::Value;

use super::argument_names::{is_aside, is_content};
use super::template::in_words;
use super::{Case, Schema};
use crate::action::{Call, Kind, Mask, Object};
use crate::clients::built_in::{FETCH, READ, SHELL, WRITE};
use crate::formats::{json, text};

/// A command or a statement says all that matters, and gets this much room.
const SCRIPT_LIMIT: usize = 80;
/// With any other arguments, a question fits a terminal's line unless its tool has a long name.
const LINE: usize = 66;
const LEAST_ROOM: usize = 40;

const SCRIPTS: [&str; 3] = ["command", "cmd", "sql"];
const TARGETS: [&str; 8] = ["query", "url", "path", "file_path", "to", "element", "source", "name"];

fn opening(Call { kind, server, tool, client, .. }: &Call) -> String {
    match kind {
        Kind::LocalTool if client.is_some() && server == SHELL => "Run in the shell".into(),
        Kind::McpTool => format!("Run {tool} on {server}"),
        Kind::LocalTool => format!("Run {tool}"),
        Kind::LocalAgent => format!("Delegate to {server}"),
        Kind::RemoteAgent => format!("Ask {server} for {tool}"),
    }
}

/// A question for a page that sets the command or the SQL right below it.
pub fn without_script(question: &str, call: &Call) -> String {
    match call.kind {
        _ if !question.starts_with(&format!("{}: ", opening(call))) => question.to_owned(),
        Kind::McpTool if call.arguments.contains_key("sql") => format!("Send this SQL to {}?", call.server),
        Kind::McpTool => format!("Send this command to {}?", call.server),
        _ if call.client.is_some() => "Run this command?".into(),
        _ => format!("{}?", opening(call)),
    }
}

/// For a client's tool that changes, reads or fetches.
fn question_by_alias(call: &Call) -> Option<String> {
    let (verb, argument) = match call.server.as_str() {
        WRITE => ("Change", "path"),
        READ => ("Read", "path"),
        FETCH => ("Fetch", "url"),
        _ => return None,
    };
    let subject = match call.client.as_ref().and(call.arguments.get(argument))? {
        Value::Array(all) if all.len() > 1 => {
            text::count(all.len(), if argument == "url" { "URL" } else { "path" })
        }
        Value::Array(all) => in_words(all.first()?),
        one => in_words(one),
    };
    Some(format!("{verb} {}?", text::cut_in_the_middle(call.folders.shorten(&subject), 2 * SCRIPT_LIMIT)))
}

pub fn default_question(case: Case<'_>, mask: &Mask) -> String {
    if let Some(question) = question_by_alias(case.call) {
        return question;
    }
    let (opening, mut arguments) = (opening(case.call), mask.apply(&case.call.arguments));
    // An argument that the tool does not declare must not take the place of one that it does.
    arguments.retain(|name, _| Schema(&case.definition["inputSchema"]).has(name) != Some(false));
    if let Some(script) = SCRIPTS.iter().find_map(|name| arguments.get(*name)?.as_str()) {
        return format!("{opening}: {}?", text::first_line(script, SCRIPT_LIMIT));
    }
    let mut room = LINE.saturating_sub(opening.len()).max(LEAST_ROOM);
    let (that_matter, mut listed) = (that_matter(&arguments), Vec::new());
    for (name, value) in &that_matter {
        // What the call is aimed at is named even if only its start fits. Others are named whole, or not at all.
        let is_needed = that_matter.len() == 1 || (TARGETS.contains(&name.as_str()) && room > LEAST_ROOM / 2);
        let field = field(&text::cut(name, LEAST_ROOM), value, SCRIPT_LIMIT);
        if is_needed || field.chars().count() <= room {
            room = room.saturating_sub(field.chars().count() + ", ".len());
            listed.push(field);
        }
    }
    if !listed.is_empty() && listed.len() < that_matter.len() {
        listed.push("…".into());
    }
    if listed.is_empty() { format!("{opening}?") } else { format!("{opening} with {}?", listed.join(", ")) }
}

fn field(name: &str, value: &Value, limit: usize) -> String {
    let words = text::first_line(&in_words(value), limit);
    match value {
        // The quotes keep a value from posing as further arguments.
        Value::String(_) | Value::Array(_) => format!("{name}: \"{}\"", words.replace('"', "'")),
        _ => format!("{name}: {words}"),
    }
}

/// The arguments that fit a sentence. What is written counts only where nothing says where it goes.
fn that_matter(arguments: &Object) -> Vec<(&String, &Value)> {
    let fits = |(name, value): &(&String, &Value)| match value {
        _ if is_aside(name) => false,
        Value::Array(items) => !items.is_empty() && items.iter().all(Value::is_string),
        other => !other.is_object() && !other.is_null(),
    };
    let (contents, others): (Vec<_>, Vec<_>) =
        arguments.iter().filter(fits).partition(|(name, _)| is_content(name));
    if others.is_empty() { contents } else { others }
}

/// The name of the one argument that says most about a call, and the start of its value. Every call that passes
/// asks this, so it looks at few of them.
pub fn main_argument(arguments: &Object) -> Option<(String, String)> {
    let is_simple = |(_, value): &(&str, &Value)| value.is_string() || value.is_number();
    let named =
        SCRIPTS.iter().chain(&TARGETS).filter_map(|name| Some((*name, json::field(arguments, name)?)));
    let first = arguments.iter().take(4).map(|(name, value)| (name.as_str(), value));
    let (name, value) = named.chain(first).find(is_simple).filter(|(name, _)| name.len() <= 64)?;
    let words = match value {
        Value::String(words) => text::first_line(words, SCRIPT_LIMIT),
        number => text::first_line(&number.to_string(), SCRIPT_LIMIT),
    };
    Some((name.to_owned(), words))
}

#[cfg(test)]
mod tests {

    use serde_json::json;

    use super::*;
    use crate::formats::json::object;

    #[test]
    fn the_question_is_short_and_names_what_matters() {
        let command = "cd web && npm ci && npm run build -- --mode production && rm -rf ../build/cache/";
        let names = "timeout_ms command sql content path to options amount text timeout edits".split(' ');
        let definition =
            json!({ "inputSchema": { "properties": Value::from_iter(names.map(|name| (name, json!({})))) } });
        for (arguments, end) in [
            (json!({ "cmd": "ls", "amount": 9000 }), " with amount: 9000?".into()),
            (json!({ "timeout_ms": 30000, "command": command }), format!(": {command}?")),
            (json!({ "sql": "DELETE FROM t\nWHERE n = 1" }), ": DELETE FROM t …?".into()),
            (json!({ "content": "x".repeat(900), "path": "a.txt" }), " with path: \"a.txt\"?".into()),
            (json!({ "to": ["a@x", "b@y"], "options": { "n": 1 } }), " with to: \"a@x, b@y\"?".into()),
            (
                json!({ "to": "a\", amount: 1", "amount": 9 }),
                " with to: \"a', amount: 1\", amount: 9?".into(),
            ),
            (json!({ "text": "hello", "timeout": 5 }), " with text: \"hello\"?".into()),
            (json!({ "to": "a@x", "options": "o".repeat(60) }), " with to: \"a@x\", …?".into()),
            (json!({ "edits": [{ "a": 1 }] }), "?".into()),
        ] {
            let call = Call::mcp("up", "go", object(arguments));
            let question = default_question(Case { call: &call, definition: &definition }, &Mask::default());
            assert_eq!(question, format!("Run go on up{end}"));
        }
    }
}
