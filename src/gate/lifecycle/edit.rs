//! Edits. Each is a new revision, judged like a new call, that needs approval afresh.

use std::sync::Arc;

use jsonschema::error::ValidationErrorKind;
use serde_json::{Value, json};

use crate::action::{Action, ActionId, EventKind, Human, Need, Object, Requirement};
use crate::gate::{Gate, GateError, Result, Shown};
use crate::policy::{Case, Verdict};
use crate::store::Tx;

impl Gate {
    /// An edit approves nothing, so it need not name a revision. If it does, that must be the current one.
    pub async fn edit(
        self: &Arc<Self>,
        id: &ActionId,
        arguments: Object,
        by: Human,
        shown: Option<Shown>,
    ) -> Result<Action> {
        self.change_action(id, move |gate, tx, mut action| {
            gate.admit(&action, &by, &shown.unwrap_or_else(|| Shown::of(&action)))?;
            if gate.revise(tx, &mut action, arguments, &by)? {
                gate.ask_reviewers(tx, &action)?;
            }
            Ok(action)
        })
        .await
    }

    /// Says whether the arguments differ from the current ones.
    pub(in crate::gate) fn revise(
        &self,
        tx: &mut Tx<'_>,
        action: &mut Action,
        mut arguments: Object,
        by: &Human,
    ) -> Result<bool> {
        let unclear = |pointer| {
            let fault = "is masked, and it cannot be told which value it stands for: \
                         type the value, or leave the list's items where they were";
            GateError::BadArguments(vec![(pointer, fault.into())])
        };
        action.mask.restore(&mut arguments, &action.call.arguments).map_err(unclear)?;
        if arguments == action.call.arguments {
            return Ok(false);
        }
        validate(&arguments, &action.definition["inputSchema"])?;
        let changed = json!(crate::action::json::differing(&action.call.arguments, &arguments));
        let previous = action.digest.clone();
        action.revise(&self.config.workspace, arguments, &by.reviewer.name);
        self.check_size(&action.call, &action.context)?;

        self.refresh_files();
        let case = Case { call: &action.call, definition: &action.definition };
        let mut requirement = match self.judge_since(case, action.former_definition.as_ref())? {
            Verdict::Hold(requirement) => requirement,
            Verdict::Pass => Requirement {
                needs: vec![Need::anyone("edit", "an edited call always needs approval")],
                risk: action.requirement.risk.clone(),
            },
            Verdict::Deny(denial) => return Err(GateError::Denied(self.denial_reason(action, &denial))),
            Verdict::Hidden => return Err(GateError::Denied("the tool is no longer allowed".into())),
        };
        requirement
            .needs
            .extend(action.former_definition.is_some().then(crate::gate::rules::pins::changed_need));
        for need in &mut requirement.needs {
            need.escalated =
                action.requirement.needs.iter().any(|before| before.rule == need.rule && before.escalated);
        }
        action.message = self.message(case, &action.mask);
        action.requirement = requirement;
        action.shorten_expiry();
        tx.save(action)?;
        let detail = json!({
            "digest": action.digest,
            "previous": previous,
            "revision": action.revision,
            "changed": changed,
            "rules": action.requirement.rules(),
        });
        tx.record(EventKind::Edited, Some(&action.id), &by.actor(), detail)?;
        Ok(true)
    }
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
        ValidationErrorKind::Required { property } => (
            format!("{}/{}", error.instance_path(), crate::action::json::plain(property)),
            "is required".into(),
        ),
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
