//! Fuzz targets for what the project parses itself. An input's first byte picks the target, and each
//! asserts more than the absence of a panic.

use std::cell::RefCell;
use std::collections::HashMap;

use std::collections::BTreeMap;

use futures::{FutureExt, StreamExt};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::action::{Call, Folders, Keyring, Link, Mask, Secret};
use crate::config::{Config, Governance, Limits, Size, Sources, yaml};
use crate::formats::json::{self, Duplicates};
use crate::formats::text;
use crate::policy::{Case, Template, Verdict};
use crate::wire::{Codec, Message, encode, events, lines};

pub fn run(input: &[u8]) {
    let Some((target, bytes)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(bytes);
    match target {
        b'm' => messages(bytes),
        b'l' => link(&text),
        b't' => template(&text),
        b'c' => config(&text),
        b'g' => governance(&text),
        b's' => event_stream(bytes),
        b'$' => command(&text),
        b'q' => statement(&text),
        _ => {}
    }
}

/// What is judged is what any other parser reads, and what is sent on reads back the same.
fn messages(bytes: &[u8]) {
    if let Ok(ours) = json::parse(bytes, Duplicates::Refuse, json::MAX_DEPTH) {
        assert_eq!(serde_json::from_slice::<Value>(bytes).ok(), Some(ours));
    }
    let limits = Limits { message_size: Size(1000), ..Limits::default() };
    for codec in [Codec::for_agents(&limits), Codec::for_upstreams(&limits)] {
        let frames = futures::executor::block_on(
            lines::read(std::io::Cursor::new(bytes.to_vec()), codec).collect::<Vec<_>>(),
        );
        for message in frames.into_iter().flat_map(|frame| frame.messages).flatten() {
            if let Message::Request { id, method, params } = &message {
                let sent = encode::request(id, method, params);
                assert!(!sent.contains(&b'\n'));
                assert_eq!(codec.decode(&sent).messages, [Ok(message)]);
            } else if let Message::Response { id, reply: reply @ Ok(_) } = message {
                // However a result is relayed, its client gets one line, with this id and no other field.
                let sent = encode::response(id.as_ref(), &reply);
                let fields: BTreeMap<String, Box<RawValue>> =
                    serde_json::from_slice(&sent).unwrap_or_default();
                assert!(!sent.contains(&b'\n') && fields.keys().eq(["id", "jsonrpc", "result"]));
                assert_eq!(fields["id"].get(), serde_json::json!(id).to_string());
            }
        }
    }
}

/// Nothing opens without the key, and whatever is signed with it is read or refused.
fn link(token: &str) {
    let (keys, now) = (
        Keyring::new("w", Secret::new("a key that no input knows"), Vec::new()),
        jiff::Timestamp::UNIX_EPOCH,
    );
    assert!(Link::open(&keys, token, now).is_err());
    if let Ok(link) =
        Link::open(&keys, &keys.seal("link", &serde_json::from_str::<Value>(token).unwrap_or_default()), now)
    {
        assert_eq!(Link::open(&keys, &link.seal(&keys), now), Ok(link));
    }
}

/// The first line is a call's arguments, and the rest is what is parsed.
fn split(text: &str) -> (Call, Value, &str) {
    let (first, rest) = text.split_once('\n').unwrap_or(("", text));
    let mut arguments = json::parse_arguments(first).unwrap_or_default();
    let definition = arguments.shift_remove("definition").unwrap_or_default();
    (Call::mcp("up", "pay", arguments), definition, rest)
}

/// A masked value never shows, whatever the template.
fn template(text: &str) {
    let (mut call, definition, source) = split(text);
    let (template, mask) = (Template::new(source), Mask::new(&["pin".into()]));
    let rendered = ["first", "second"].map(|secret| {
        call.arguments.insert("pin".into(), secret.into());
        template.render("agent", Case { call: &call, definition: &definition }, &mask)
    });
    assert_eq!(rendered[0], rendered[1]);
    assert!(!text::one_line(&rendered[0]).contains(char::is_control));
}

/// A verdict agrees with its explanation, and an error is safe to print.
fn judge(text: &str, read: impl FnOnce(&str) -> Result<Config, crate::config::Diagnostic>) {
    let (call, definition, source) = split(text);
    let policy = match read(source) {
        Ok(config) => config.policy,
        Err(error) => return assert!(!error.to_string().contains(|c: char| c.is_control() && c != '\n')),
    };
    let case = Case { call: &call, definition: &definition };
    let applies = policy.explain(case).iter().any(|step| step.effect != "pass" && step.truth.applies());
    assert!(!applies || policy.judge(case) != Verdict::Pass);
    policy.message(case, &Mask::default());
    policy.lint("up", &[("pay", &definition)]);
}

fn draft(source: &str) -> Result<Config, crate::config::Diagnostic> {
    Config::draft(&Sources { config: "/nonexistent/policy.yaml".into(), runtime: None }, source)
}

fn config(text: &str) {
    // A registry would have it read folders of the input's choosing.
    if !text.contains("registry") {
        judge(text, draft);
    }
}

fn governance(text: &str) {
    judge(text, |source| {
        let governance = Governance::read("org", yaml::parse(source, "org.yaml")?)?;
        let mut config = draft(
            "{metadata: {id: a}, action_space: {mcp_servers: [alias: up]}, x-countersign: {state_dir: s, user: u}}",
        )?;
        (config.policy.rules, config.policy.risks) = (governance.rules, governance.risks);
        Ok(config)
    });
}

/// Whether a text passes, and what is said of it.
fn read_as(matcher: &str, text: &str) -> (bool, String) {
    let policy = format!(
        "{{metadata: {{id: a}}, x-countersign: {{state_dir: s, user: u}}, \
         action_space: {{mcp_servers: [{{alias: up, approval: {{x-unless: {{args_match: {{a: {matcher}}}}}}}}}]}}}}"
    );
    thread_local!(static READ: RefCell<HashMap<String, Option<Config>>> = RefCell::default());
    let project = Some("/nonexistent/project".into());
    let folders = Folders { start: project.clone(), project, home: None };
    let call = Call { folders, ..Call::mcp("up", "t", json::object(serde_json::json!({ "a": text }))) };
    READ.with_borrow_mut(|read| {
        let config = read.entry(policy).or_insert_with_key(|policy| draft(policy).ok());
        match config
            .as_ref()
            .map(|config| config.policy.judge(Case { call: &call, definition: &Value::Null }))
        {
            Some(Verdict::Hold(held)) => (false, held.needs[0].why.clone()),
            other => (other == Some(Verdict::Pass), String::new()),
        }
    })
}

/// No text hides a command that stands before it, and what passes under less passes under more.
fn command(text: &str) {
    // libFuzzer would stop even at a panic of the shell parser's, which the reader catches.
    // Any other panic still unwinds to it.
    #[cfg(not(test))]
    drop(std::panic::take_hook());
    let (passes, why) = read_as("{shell: read_only}", text);
    assert!(passes || !why.is_empty());
    assert!(!passes || read_as("{shell: {writes: ., runs: make}}", text).0);
    assert!(!read_as("{shell: {writes: .}}", &format!("rm -r x\n{text}")).0);
    // A text that passes is whole, so it cannot swallow the next line either.
    assert!(!passes || !read_as("{shell: read_only}", &format!("{text}\n\nrm x")).0);
}

/// Nothing that passes can hide a statement before or after it.
fn statement(text: &str) {
    let (passes, why) = read_as("{sql: read_only}", text);
    assert!(passes || !why.is_empty());
    for stacked in [format!("DROP TABLE t;{text}"), format!("{text}\n;DROP TABLE t")] {
        assert!(!passes || !read_as("{sql: read_only}", &stacked).0);
    }
}

/// However a stream is cut into chunks, it holds the same events.
fn event_stream(bytes: &[u8]) {
    let read = |size: usize| {
        let chunks: Vec<_> =
            bytes.chunks(size).map(|chunk| Ok::<_, ()>(bytes::Bytes::copy_from_slice(chunk))).collect();
        let events = events::read(futures::stream::iter(chunks), Size(1 << 20))
            .take_while(|event| std::future::ready(event.is_ok()));
        let events = events.collect::<Vec<_>>().now_or_never().unwrap_or_default();
        events
            .iter()
            .flatten()
            .filter_map(|event| events::message(event).map(str::to_owned))
            .collect::<Vec<_>>()
    };
    assert_eq!(read(usize::MAX), read(3));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::RngExt;
    use proptest::test_runner::{RngAlgorithm, TestRng};

    #[test]
    fn the_kept_inputs_and_seeded_changes_to_them_pass() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fuzz/inputs")).unwrap();
        for file in files.map(|file| file.unwrap().path()) {
            println!("{}", file.display());
            let (input, mut random) =
                (std::fs::read(file).unwrap(), TestRng::deterministic_rng(RngAlgorithm::ChaCha));
            super::run(&input);
            for _ in 0..100 {
                let (mut changed, [at, from]) =
                    (input.clone(), [(); 2].map(|()| random.random_range(1..input.len())));
                changed.splice(
                    at..(at + random.random_range(0..4)).min(input.len()),
                    input[from..].iter().copied().take(random.random_range(0..9)),
                );
                super::run(&changed);
            }
        }
    }
}
