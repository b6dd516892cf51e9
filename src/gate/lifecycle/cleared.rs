//! The proof that a call may be sent.

use serde_json::Value;

use crate::action::{Action, Call, IDEMPOTENCY_KEY, Mask, Object};
use crate::formats::text;
use crate::store::Claim;

/// A call that may be sent, once. Only a policy pass or a committed claim makes one.
#[must_use]
pub struct Cleared {
    server: String,
    /// The parameters of `tools/call`.
    params: Object,
    mask: Mask,
    /// The masked values of the action that it previews, which it may carry under other names.
    borrowed: Vec<String>,
    was_held: bool,
}

/// A call that has gone out.
pub struct Sent(Cleared);

/// The request's other parameters, less what a held call must not carry. Names are compared in any
/// letter case, as some servers do.
pub(super) fn held_context(mut context: Object) -> Object {
    let is = text::equal_ignoring_case;
    // Answers to questions that nobody has asked yet would run unreviewed.
    context.retain(|key, _| !is(key, "inputResponses") && !is(key, "requestState"));
    // Anything else under these names could displace the idempotency key that the gate sends.
    context.retain(|key, value| !is(key, "_meta") || (key == "_meta" && value.is_object()));
    if let Some(Value::Object(meta)) = context.get_mut("_meta") {
        meta.retain(|key, _| key == IDEMPOTENCY_KEY || !is(key, IDEMPOTENCY_KEY));
    }
    context
}

impl Cleared {
    pub(super) fn passed(call: Call, mut context: Object, mask: Mask) -> Self {
        context.insert("name".into(), call.tool.into());
        context.insert("arguments".into(), call.arguments.into());
        Self { server: call.server, params: context, mask, borrowed: Vec::new(), was_held: false }
    }

    /// A call that policy passes, for an action's preview.
    pub(super) fn look(call: Call, action: &Action) -> Self {
        let borrowed = action.mask.hidden_texts(&action.call.arguments);
        Self { borrowed, ..Self::passed(call, Object::new(), action.mask.clone()) }
    }

    /// The stored call, never a later copy from the agent.
    pub(super) fn claimed(action: &Action, _: Claim) -> Self {
        let mut context = held_context(action.context.clone());
        context.entry("_meta").or_insert_with(|| Object::new().into())[IDEMPOTENCY_KEY] =
            action.id.as_str().into();
        Self { was_held: true, ..Self::passed(action.call.clone(), context, action.mask.clone()) }
    }

    pub fn server(&self) -> &str {
        &self.server
    }

    /// Whether a claim made it, and not a policy pass.
    pub fn was_held(&self) -> bool {
        self.was_held
    }

    /// The values in it that must reach no log.
    pub fn masked_values(&self) -> Vec<String> {
        let mut values = self.mask.hidden_texts(&self.params);
        values.extend_from_slice(&self.borrowed);
        values
    }

    /// Spends the clearance: `encode` gets the parameters to put on the wire.
    pub fn spend<T>(self, encode: impl FnOnce(&Object) -> T) -> (T, Sent) {
        (encode(&self.params), Sent(self))
    }
}

impl Sent {
    /// The same call again with `responses`, if the upstream's `result` asked for input.
    pub fn next_round(self, result: &Value, responses: Object) -> Option<Cleared> {
        let mut cleared = self.0;
        let params = &mut cleared.params;
        params.insert("inputResponses".into(), responses.into());
        match result.get("requestState") {
            Some(state) => params.insert("requestState".into(), state.clone()),
            None => params.shift_remove("requestState"),
        };
        (result["resultType"] == "input_required").then_some(cleared)
    }
}
