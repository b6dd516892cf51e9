//! `approve`, `reject`, `edit` and `cancel`.

use std::io::Write;
use std::sync::Arc;

use serde_json::Value;

use super::args::{Approve, Edit, Reasoned};
use super::output::{self, DIM, WARN, style_of};
use super::{Failure, Result, show, terminal};
use crate::action::{Action, GrantScope, GrantTerms, Kind, Object, Status};
use crate::config::{Diagnostic, Size, TextFile};
use crate::formats::{json, text};
use crate::gate::{Audience, Choice, Decision, Gate, Shown, has_terminal};
use crate::system::command_line::Shell;

pub fn report(action: &Action) {
    let style = style_of(action.status);
    say!("{style}{}{style:#}: {}", action.id, text::one_line(&action.standing()));
    if action.status == Status::Approved && action.obstacle.is_none() && action.call.kind == Kind::McpTool {
        say!(
            "{DIM}A running gate starts it at once. `countersign show {}` has the result.{DIM:#}",
            action.id
        );
    }
}

/// The version that `--digest` names. Pages show the start of a digest, so that will do.
fn named(action: &Action, digest: &str) -> Shown {
    let is_current = digest.len() >= action.digest.short().len()
        && action.digest.as_str().starts_with(&digest.to_lowercase());
    Shown { digest: Some(if is_current { action.digest.clone() } else { digest.into() }), voidings: None }
}

pub async fn approve(gate: &Arc<Gate>, options: Approve) -> Result {
    terminal::require("approve")?;
    let (by, action) = (
        gate.people.at_command_line()?,
        gate.reports.action(&options.action.id.as_str().into(), Audience::of_command()).await?,
    );
    show::print(gate, &action);
    let shown = match &options.digest {
        Some(digest) => named(&action, digest),
        None if options.yes && action.digest != action.first_digest => {
            let message = "--yes alone is for the first revision, which is stale: the call, its tool or its \
                           preview has changed. Leave it out, or add --digest.";
            return Err(message.into());
        }
        None if options.yes => Shown::default(),
        None => Shown::of(&action),
    };
    let similar = (options.similar || !options.same.is_empty()).then_some(options.same);
    let scope = options.grant.or(similar.is_some().then_some(GrantScope::Run));
    let terms = scope.map(|scope| GrantTerms { scope, similar });
    let grant = terms.as_ref().map(|terms| by.grant_for(&action, terms, gate.now())).transpose()?;
    if let Some(grant) = &grant {
        say!("{WARN}With this approval, {}.{WARN:#}", text::one_line(&grant.describe()));
    } else if let Some(similar) = action.offer.drawn()
        && by.may_grant(&action, false)
    {
        say!("{DIM}--similar would also allow this run's calls {}.{DIM:#}", text::one_line(&similar.words));
    }
    // One who cannot decide is not asked. The gate says why.
    if !options.yes && action.awaits(by.reviewer()) && !terminal::confirm("Approve?").await {
        return Err("Not approved. The action still waits.".into());
    }
    let choice = Choice::Approve { by: by.approver()?, arguments: None, grant: terms };
    let decision = Decision { reason: options.action.reason, ..choice.of(shown) };
    report(&gate.decisions.decide(&action.id, decision).await?);
    if grant.is_some() {
        say!("The grant is in force. `countersign grants` lists it, and can revoke it.");
    }
    Ok(())
}

pub async fn reject(gate: &Arc<Gate>, options: Reasoned, digest: Option<String>) -> Result {
    let (by, action) = (
        gate.people.at_command_line()?,
        gate.reports.action(&options.id.as_str().into(), Audience::of_command()).await?,
    );
    let shown = digest.map_or_else(|| Shown::of(&action), |digest| named(&action, &digest));
    report(
        &gate
            .decisions
            .decide(&action.id, Decision { reason: options.reason, ..Choice::reject(&by).of(shown) })
            .await?,
    );
    Ok(())
}

pub async fn cancel(gate: &Arc<Gate>, options: Reasoned) -> Result {
    report(
        &gate
            .decisions
            .cancel(&options.id.as_str().into(), gate.people.at_command_line()?, options.reason)
            .await?,
    );
    Ok(())
}

pub async fn edit(gate: &Arc<Gate>, options: Edit) -> Result {
    let (by, action) = (
        gate.people.at_command_line()?,
        gate.reports.action(&options.id.as_str().into(), Audience::of_command()).await?,
    );
    let current = action.shown_arguments();
    let save = async |arguments| {
        gate.decisions.edit(&action.id, arguments, by.clone(), Some(Shown::of(&action))).await
    };
    let edited = match options.args {
        Some(arguments) => save(json::parse_arguments(&arguments)?).await?,
        None if !options.set.is_empty() => save(with_changes(&action, &options.set)?).await?,
        None => {
            let draft = in_editor(&current)?;
            let saved = async {
                Ok::<_, Failure>(
                    save(json::parse_arguments(&TextFile::read_up_to(&draft, Size(64 << 20))?.text)?).await?,
                )
            }
            .await;
            if saved.is_err() {
                remark!(
                    "What you typed is kept in {}.",
                    draft.keep().map_err(|error| error.error)?.display()
                );
            }
            saved?
        }
    };
    if edited.revision == action.revision {
        say!("Nothing changed.");
    } else {
        output::diff(&json::pretty(&current), &json::pretty(&edited.shown_arguments()));
        say!(
            "{} is now at revision {}, and needs approval: countersign approve {0}",
            edited.id,
            edited.revision
        );
    }
    Ok(())
}

fn with_changes(action: &Action, changes: &[String]) -> Result<Object> {
    let (mut arguments, declared) =
        (action.shown_arguments(), action.definition["inputSchema"]["properties"].as_object());
    for change in changes {
        let (name, typed) = change.split_once('=').ok_or("--set takes NAME=VALUE")?;
        if let Some(declared) = declared
            && !declared.contains_key(name)
            && !arguments.contains_key(name)
        {
            let names: Vec<_> = declared.keys().map(String::as_str).collect();
            let unknown = Diagnostic::new("--set", format!("the tool has no argument `{name}`"));
            return Err(unknown.suggest(name, &names).into());
        }
        let parsed = json::parse_to_store(typed.as_bytes()).ok();
        let value = if arguments.get(name).is_some_and(Value::is_string) { None } else { parsed };
        arguments.insert(name.to_owned(), value.unwrap_or_else(|| typed.into()));
    }
    Ok(arguments)
}

fn in_editor(arguments: &Object) -> Result<tempfile::TempPath> {
    if !has_terminal() {
        return Err("give the new arguments as JSON or with --set; there is no terminal for an editor".into());
    }
    let mut draft = tempfile::Builder::new().prefix("countersign-").suffix(".json").tempfile()?;
    writeln!(draft, "{}", output::escape_json(&json::pretty(arguments)))?;
    let draft = draft.into_temp_path();
    let editor = ["VISUAL", "EDITOR"].iter().find_map(|name| editor_words(std::env::var(name).ok()?));
    let editor = editor.unwrap_or_else(|| vec![if cfg!(windows) { "notepad" } else { "vi" }.into()]);
    // On Windows, `code` is `code.cmd`.
    let program = which::which(&editor[0]).unwrap_or_else(|_| editor[0].clone().into());
    let status = std::process::Command::new(program).args(&editor[1..]).arg(&draft).status();
    match status.map_err(|error| format!("cannot start the editor `{}`: {error}. Set EDITOR", editor[0]))? {
        status if status.success() => Ok(draft),
        status => Err(format!("the editor ended with {status}, so nothing was changed").into()),
    }
}

/// A path with spaces is often written without quotes.
fn editor_words(line: String) -> Option<Vec<String>> {
    if which::which(&line).is_ok() {
        return Some(vec![line]);
    }
    Shell::OF_THIS_SYSTEM.split(&line).filter(|words| !words.is_empty())
}
