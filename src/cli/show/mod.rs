//! `pending`, `show` and `history`, and an action as the terminal shows it.

mod evidence;

use std::sync::Arc;

use serde_json::Value;

use self::evidence::{block, effects, preview, steps};
use super::Result;
use super::args::{Format, History};
use super::output::{self, BOLD, DIM, WARN, style_of};
use crate::action::{Action, Kind, Object, Outcome, Status};
use crate::formats::{json, text, time};
use crate::gate::{ActionView, Audience, Filter, Gate, Page, Part, Presentation, Room, Whole};

/// The user's code, for a human's eyes only.
fn code(gate: &Gate, shown: Option<Whole<'_>>) -> Option<String> {
    let user = gate.people.at_command_line().ok()?.approver().ok()?;
    Some(gate.reports.code(shown?, &user)?.expose().to_owned())
}

fn fact(label: &str, value: &str) {
    say!("  {DIM}{label:9}{DIM:#} {}", text::one_line(value));
}

fn fields(label: &str, fields: &Object) {
    say!("  {DIM}{label}{DIM:#}");
    for (name, value) in fields {
        let name = text::one_line(name);
        let shown = match value {
            Value::String(lines) if lines.contains('\n') => lines.clone(),
            other => json::pretty(other),
        };
        if shown.contains('\n') {
            say!("    {BOLD}{name}{BOLD:#}:");
            block(&shown);
        } else {
            say!("    {BOLD}{name}{BOLD:#}: {}", text::visible(&shown));
        }
    }
}

fn heading(gate: &Gate, action: &Action, presentation: &Presentation<'_>) {
    let (style, left) = (style_of(action.status), time::rough(time::between(gate.now(), action.expires_at)));
    let left = if action.status.is_unsent() { format!("  {left} left") } else { String::new() };
    say!("{BOLD}{}{BOLD:#}", text::one_line(&action.message));
    effects(&presentation.evidence);
    say!("  {}  {style}{}{style:#}{DIM}{left}{DIM:#}", action.id, action.status);
    fact("Tool", &[vec![action.call.tool_in_words()], action.badges()].concat().join(" · "));
    fact("Asked by", &action.origin.agent.describe());
    if let Some(reason) = &action.agent_reason {
        fact("It says", &format!("“{reason}” (the agent's word, not checked)"));
    }
    for (index, (call, fate)) in presentation.evidence.recent_calls().iter().enumerate() {
        fact(if index == 0 { "Earlier" } else { "" }, &format!("{call} ({fate})"));
    }
    for caution in presentation.cautions() {
        say!("  {WARN}{:9} {}{WARN:#}", "Caution", text::one_line(&caution));
    }
}

/// All that a decision rests on.
pub fn print(gate: &Gate, action: &Action) {
    let presentation = Presentation::of(action);
    let evidence = &presentation.evidence;
    heading(gate, action, &presentation);
    for need in &action.requirement.needs {
        fact("Held by", &format!("rule {}: {}", need.rule, need.why));
    }
    fact("Digest", &format!("{} (revision {})", action.digest, action.revision));
    for part in presentation.parts {
        match part {
            Part::ToolChange { accepted, current } => {
                say!("  {WARN}This tool's definition has changed:{WARN:#}");
                output::diff(&json::pretty(&accepted), &json::pretty(&current));
            }
            Part::Edit { before, after, .. } => output::diff(&json::pretty(&before), &json::pretty(&after)),
            Part::Arguments(arguments) if arguments.is_empty() => fact("Arguments", "none"),
            Part::Arguments(arguments) => {
                for script in &evidence.scripts() {
                    steps(script);
                }
                let others = evidence.other_arguments(&arguments);
                if !others.is_empty() {
                    fields("Arguments", &others);
                }
            }
            Part::Folder(folder) => fact("Folder", &folder),
            Part::ParentInput(input) => fields("The delegating agent's input", &input),
            Part::AlsoSent(context) => fields("Also sent with the call", &context),
            // They are ids, and would push the call off the screen. `show` has them.
            Part::Bookkeeping(_) => {}
        }
    }
    for exhibit in &evidence.exhibits {
        preview(exhibit);
    }
    if action.status == Status::AwaitingApproval {
        for vote in &action.votes {
            fact("Vote", &format!("{} has approved", vote.reviewer.name));
        }
    }
    fact("Standing", &action.standing());
}

pub async fn pending(gate: &Arc<Gate>, format: Format) -> Result {
    let with = async |status| {
        let listing =
            gate.reports.list(Filter::status(status), Page::oldest(u64::MAX), Audience::of_command()).await?;
        Result::Ok(listing.actions)
    };
    let (actions, mut unstarted) = (with(Status::AwaitingApproval).await?, with(Status::Approved).await?);
    unstarted.retain(|action| action.call.kind == Kind::McpTool || action.call.client.is_some());
    let hindrances = gate.channels.hindrances().await?;
    let tell_of_channels = || {
        for hindrance in &hindrances {
            output::warn(hindrance);
        }
    };
    if format.json {
        tell_of_channels();
        // Scripts decide on what is listed, so the others go to standard error.
        for action in unstarted.iter().filter(|action| action.obstacle.is_some()) {
            remark!("{}: {}", action.id, text::one_line(&action.standing()));
        }
        return output::json(
            &actions
                .iter()
                .map(|action| ActionView {
                    code: code(gate, Presentation::of(action).whole()),
                    ..ActionView::of(action, &gate.links)
                })
                .collect::<Vec<_>>(),
        );
    }
    for action in &actions {
        let presentation = Presentation::of(action);
        heading(gate, action, &presentation);
        let shown = presentation.fit(Room::PendingList);
        for (index, line) in shown.details.lines().enumerate() {
            fact(if index == 0 { "Arguments" } else { "" }, line);
        }
        for line in shown.preview.lines() {
            fact("", line);
        }
        if shown.whole.is_none() {
            say!("  {WARN}Not all of it shows here. Read it with `countersign show {}`.{WARN:#}", action.id);
        } else if let Some(code) = code(gate, shown.whole) {
            fact("Code", &code);
        }
        if action.needs_particular_people() {
            fact("Standing", &action.standing());
        }
        say!();
    }
    for action in &unstarted {
        heading(gate, action, &Presentation::of(action));
        let hint = if action.obstacle.is_none() && action.call.client.is_none() {
            " It needs its agent's client, or `serve --http`, to be running."
        } else {
            ""
        };
        fact("Standing", &(action.standing() + hint));
        say!();
    }
    if !unstarted.is_empty() {
        say!("{} approved, and not started yet.", text::count(unstarted.len(), "action"));
    }
    match actions.len() {
        0 if unstarted.is_empty() => say!("Nothing is waiting."),
        0 => {}
        waiting => say!(
            "{} waiting. Decide with `{} approve ID`, `reject ID` or `watch`.",
            text::count(waiting, "action"),
            crate::config::own_program::to_type()
        ),
    }
    tell_of_channels();
    Ok(())
}

pub async fn show(gate: &Arc<Gate>, id: &str, format: Format) -> Result {
    let detail = gate.reports.detail(&id.into(), Audience::of_command()).await?;
    let code = code(gate, detail.presentation().whole());
    if format.json {
        return output::json(&ActionView { code, ..ActionView::in_full(detail, &gate.links) });
    }
    print(gate, &detail.action);
    for part in detail.presentation().parts {
        if let Part::Bookkeeping(notes) = part {
            fields("The client's own notes on the call", &notes);
        }
    }
    for (label, value) in [
        ("Code", code),
        ("Page", gate.links.review_url(&detail.action)),
        ("Result id", detail.action.result_id.clone()),
    ] {
        if let Some(value) = value {
            fact(label, &value);
        }
    }
    match detail.outcome {
        Some(Outcome::Result(answer) | Outcome::Error(answer)) => {
            fact("Outcome", "");
            let texts: Option<Vec<_>> = answer["content"]
                .as_array()
                .and_then(|content| content.iter().map(|part| part["text"].as_str()).collect());
            block(
                &texts
                    .filter(|texts| !texts.is_empty())
                    .map_or_else(|| json::pretty(&answer), |texts| texts.join("\n")),
            );
        }
        Some(Outcome::NotSent(cause) | Outcome::Unknown(cause)) => fact("Outcome", &cause),
        None => {}
    }
    fact("Timeline", "");
    for event in &detail.events {
        say!("    {DIM}{}{DIM:#}  {}", time::stamp(event.at), text::one_line(&event.describe()));
    }
    Ok(())
}

pub async fn history(gate: &Arc<Gate>, options: History) -> Result {
    let filter = Filter {
        status: options.status,
        tool: options.tool,
        run: options.run.map(Into::into),
        ..Filter::default()
    };
    let listing = gate.reports.list(filter, Page::newest(options.limit), Audience::of_command()).await?;
    if options.format.json {
        return output::json(
            &listing
                .actions
                .into_iter()
                .map(|action| ActionView::of(&action, &gate.links))
                .collect::<Vec<_>>(),
        );
    }
    let row = |action: &Action| {
        let by = action.resolution.as_ref().map_or(String::new(), |resolution| resolution.by.name.clone());
        [
            action.id.to_string(),
            time::stamp(action.created_at),
            action.status.to_string(),
            by,
            text::cut(&action.message, 70).into_owned(),
        ]
    };
    if !listing.actions.is_empty() {
        output::table(["ID", "ASKED", "STATUS", "BY", "QUESTION"], listing.actions.iter().map(row));
    }
    say!("{} of {}.", listing.actions.len(), text::count(listing.total, "action"));
    Ok(())
}
