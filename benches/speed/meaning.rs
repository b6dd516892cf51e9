//! Calls that pass because of what their command or their SQL does, beside the same calls passing by their tool's name.

use serde_json::{Value, json};

use crate::Target::AtMost;
use crate::client::{MARK, Piped};
use crate::one_core::OneCore;
use crate::setup::Workspace;
use crate::{Result, interleaved, judge, p50};

const CALLS: usize = 2000;

/// In these, `#` stands for a number.
const COMMANDS: [&str; 5] = [
    "git log --oneline -n #",
    "ls -la src/part_#",
    "head -n # src/main.rs",
    "grep -n \"fn part_#\" src/main.rs | wc -l",
    "cd src && sed -n '1,#p' main.rs",
];
const STATEMENTS: [&str; 3] = [
    "SELECT * FROM users WHERE id = #",
    "SELECT count(*) FROM orders WHERE status = 'open' AND total > #",
    "SELECT u.name, sum(o.total) FROM users u JOIN orders o ON o.user_id = u.id GROUP BY u.name LIMIT #",
];

/// The p50 of calls with these texts in turn, by name and by `matcher`. With `is_fresh`, no text is sent twice.
fn compare(matcher: &Value, texts: &[&str], is_fresh: bool) -> Result<Vec<f64>> {
    let by_meaning = json!({ "x-unless": { "args_match": { "command": matcher }, "ignore": ["text"] } });
    let project = tempfile::tempdir()?;
    std::fs::create_dir(project.path().join("src"))?;
    std::fs::write(project.path().join("src/main.rs"), "")?;
    let workspaces = [Workspace::under(json!(false))?, Workspace::under(by_meaning)?];
    let start = |workspace: &Workspace| Piped::start(workspace.serve().current_dir(project.path()));
    let (mut clients, mut number) = (workspaces.iter().map(start).collect::<Result<Vec<_>>>()?, 1);
    interleaved(&mut clients, |client| {
        let call = |text: &&str| {
            number += usize::from(is_fresh);
            let arguments = json!({ "text": MARK, "command": text.replace('#', &number.to_string()) });
            json!({ "name": "echo", "arguments": arguments }).to_string()
        };
        let mut calls: Vec<_> = texts.iter().cycle().take(CALLS).map(call).collect();
        p50(CALLS, || client.echo(&calls.pop().unwrap_or_default(), 1, 1))
    })
}

pub fn run() -> Result {
    let _one_core = OneCore::enter()?;
    println!("\nPassing by meaning, beside passing by name, p50 µs");
    let (shell, sql) = (json!({ "shell": { "writes": "." } }), json!({ "sql": "read_only" }));
    for (name, matcher, texts) in [("shell", shell, &COMMANDS[..]), ("sql", sql, &STATEMENTS[..])] {
        for (is_fresh, which) in [(true, "a new text each time"), (false, "texts that it has seen")] {
            let figures = compare(&matcher, texts, is_fresh)?;
            let what = format!("{name}, {which}, {:.1} beside {:.1}", figures[1], figures[0]);
            judge(&what, figures[1] / figures[0], AtMost(1.5));
        }
    }
    Ok(())
}
