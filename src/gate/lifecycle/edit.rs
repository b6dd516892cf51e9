//! Edits. Each is a new revision, judged like a new call, that needs approval afresh.

use jsonschema::error::ValidationErrorKind;
use serde_json::{Value, json};

use super::limits::check_size;
use super::transitions;
use crate::action::{Action, Call, EventKind, Identity, Object, Requirement};
use crate::formats::{json, text};
use crate::gate::error::{GateError, Result};
use crate::gate::report::query::masked;
use crate::gate::rules::recheck;
use crate::gate::workspace::Context;
use crate::policy::{Case, Verdict};

/// An action may be edited this often.
const MOST_REVISIONS: u32 = 100;

/// The audit trail names this many of the arguments that an edit changed.
const MOST_NAMED: usize = 50;

/// Starts the reason of a rule that only an earlier revision fell under.
pub(super) const BEFORE_AN_EDIT: &str = "before an edit, ";

/// Whether a new revision's preview may keep what the same calls found for the one before.
#[derive(Clone, Copy, PartialEq)]
pub enum PreviewReuse {
    /// The editor approves at once, having seen them.
    Keep,
    Renew,
}

/// Makes `arguments` the next revision, and says whether they differ from the current ones.
pub fn revise(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    mut arguments: Object,
    by: &Identity,
    findings: PreviewReuse,
) -> Result<bool> {
    let shown = masked(&cx.rules, action.clone()).mask;
    shown.restore(&mut arguments, &action.call.arguments).map_err(|pointer| {
        let fault = "is masked, and it cannot be told which value it stands for: \
                     type the value, or leave the list's items where they were";
        GateError::BadArguments(vec![(pointer, fault.into())])
    })?;
    if arguments == action.call.arguments {
        return Ok(false);
    }
    if action.revision > MOST_REVISIONS {
        return Err(GateError::Limit(format!(
            "This action has changed {MOST_REVISIONS} times, which is the limit. Decide or cancel it."
        )));
    }
    check_depth(&arguments, cx.workspace.settings.limits.json_depth)?;
    validate(&arguments, &action.definition["inputSchema"])?;

    let changed = json::differing(&action.call.arguments, &arguments).into_iter().take(MOST_NAMED);
    let (changed, previous): (Value, _) =
        (changed.map(|name| text::cut(name, 100)).collect(), action.digest.clone());
    let before = needs_of(cx, action).unwrap_or_default();
    action.mask = shown;
    let edited = Call { arguments, ..action.call.without_arguments() };
    let mut preview = cx.rules.preview(Case { call: &edited, definition: &action.definition }, &action.mask);
    // No hook may be there to look at a client's files, and the second look covers what has changed in them.
    if findings == PreviewReuse::Keep || action.call.client.is_some() {
        preview.keep_findings_of(&action.preview);
    }
    action.revise(cx.workspace_id(), edited.arguments, preview, &by.reviewer.name);
    check_size(&cx.workspace.settings.limits, &action.call, &action.context)?;
    let after = needs_of(cx, action)?;
    keep_every_need(&mut action.requirement, &before, after);
    action.shorten_expiry();
    cx.rules.describe(action);

    let detail = json!({
        "digest": action.digest,
        "previous": previous,
        "revision": action.revision,
        "changed": changed,
        "rules": action.requirement.rules(),
        "content": transitions::signed_content(cx, action)?,
    });
    cx.tx.save(action)?;
    cx.tx.add_revision(action, &action.call.fingerprint(&cx.workspace.settings.workspace))?;
    cx.tx.record(EventKind::Edited, Some(&action.id), &by.actor(), detail)?;
    transitions::order_preview(cx, action)?;
    Ok(true)
}

/// What the rules ask of the current revision, taken as a new call.
fn needs_of(cx: &mut Context<'_, '_>, action: &Action) -> Result<Requirement> {
    let (rules, list) = (recheck::rules_for(cx.tx, &cx.rules, action), cx.tool_list(action));
    match recheck::judge(cx.tx, &rules, action, None, list.as_deref())? {
        Verdict::Pass => Ok(Requirement::default()),
        Verdict::Hold(requirement) => Ok(requirement),
        Verdict::Deny(denial) => Err(GateError::Denied(transitions::denial_reason(cx, action, &denial))),
        Verdict::Hidden => Err(GateError::Denied("the tool is no longer allowed".into())),
    }
}

/// An edit can add a rule, and never sheds one: whoever may edit a payment must not thereby come to
/// decide it alone. Each rule's reason is kept true.
fn keep_every_need(requirement: &mut Requirement, before: &Requirement, after: Requirement) {
    for need in &mut requirement.needs {
        match after.needs.iter().find(|now| now.rule == need.rule) {
            Some(now) => need.why.clone_from(&now.why),
            None if before.rules().contains(&need.rule.as_str()) => need.why.insert_str(0, BEFORE_AN_EDIT),
            None => {}
        }
    }
    requirement.tighten(after);
}

/// Edited arguments must be ones that an agent could have sent, two levels inside its message.
fn check_depth(arguments: &Object, limit: usize) -> Result<()> {
    let text = serde_json::to_vec(&json!({ "params": { "arguments": arguments } })).unwrap_or_default();
    match json::parse(&text, json::Duplicates::Refuse, limit) {
        Ok(_) => Ok(()),
        Err(error) => {
            Err(GateError::Invalid(format!("These arguments could not be sent in a call: {error}.")))
        }
    }
}

pub fn fits_schema(fields: &Object, schema: &Value) -> bool {
    validate(fields, schema).is_ok()
}

/// A schema that cannot be compiled, such as one with a remote reference, checks nothing: the
/// upstream still has its own say.
fn validate(arguments: &Object, schema: &Value) -> Result<()> {
    let arguments = Value::Object(arguments.clone());
    if let Some(pointer) = beyond_range(&arguments) {
        return Err(GateError::BadArguments(vec![(pointer, "is a number too large to check".into())]));
    }
    let usable = Some(schema).filter(|schema| schema.is_object() && beyond_range(schema).is_none());
    let Some(validator) = usable.and_then(|schema| jsonschema::validator_for(schema).ok()) else {
        return Ok(());
    };
    let fault = |error: jsonschema::ValidationError<'_>| match error.kind() {
        ValidationErrorKind::Required { property } => {
            (format!("{}/{}", error.instance_path(), json::plain(property)), "is required".into())
        }
        // The value may be one that is masked.
        _ => (
            error.instance_path().to_string(),
            error.masked().to_string().trim_start_matches("value ").to_owned(),
        ),
    };
    let faults: Vec<_> = validator.iter_errors(&arguments).take(20).map(fault).collect();
    if faults.is_empty() { Ok(()) } else { Err(GateError::BadArguments(faults)) }
}

/// The validator works in floating point, so it must not see a number that has no such value.
fn beyond_range(value: &Value) -> Option<String> {
    match value {
        Value::Number(number) => number.as_f64().is_none().then(String::new),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .find_map(|(index, item)| Some(format!("/{index}{}", beyond_range(item)?))),
        Value::Object(fields) => {
            fields.iter().find_map(|(name, item)| Some(format!("/{name}{}", beyond_range(item)?)))
        }
        _ => None,
    }
}
