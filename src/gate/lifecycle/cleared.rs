//! The proof that a call may be sent.

use serde_json::Value;

use crate::action::{Action, Call, Object};

pub const IDEMPOTENCY_KEY: &str = "countersign/idempotency-key";

/// A call that may be sent, once. Only a policy pass or a committed claim makes one.
#[must_use]
pub struct Cleared {
    server: String,
    /// The parameters of `tools/call`.
    params: Object,
}

/// A call that has gone out.
pub struct Sent(Cleared);

impl Cleared {
    pub(in crate::gate) fn passed(call: Call, mut context: Object) -> Self {
        context.insert("name".into(), call.tool.into());
        context.insert("arguments".into(), call.arguments.into());
        Self { server: call.server, params: context }
    }

    /// The stored call, never a later copy from the agent.
    pub(in crate::gate) fn claimed(action: &Action) -> Self {
        let mut context = action.context.clone();
        if let Some(meta) = context.entry("_meta").or_insert_with(|| Object::new().into()).as_object_mut() {
            meta.insert(IDEMPOTENCY_KEY.into(), action.id.as_str().into());
        }
        Self::passed(action.call.clone(), context)
    }

    pub fn server(&self) -> &str {
        &self.server
    }

    /// Spends the clearance: `encode` gets the parameters to put on the wire.
    pub fn spend<T>(self, encode: impl FnOnce(&Object) -> T) -> (T, Sent) {
        (encode(&self.params), Sent(self))
    }
}

impl Sent {
    /// The same call again with `responses`, if the upstream's `result` asked for input.
    pub fn next_round(self, result: &Value, responses: Object) -> Option<Cleared> {
        let Cleared { server, mut params } = self.0;
        params.insert("inputResponses".into(), responses.into());
        match result.get("requestState") {
            Some(state) => params.insert("requestState".into(), state.clone()),
            None => params.shift_remove("requestState"),
        };
        (result["resultType"] == "input_required").then_some(Cleared { server, params })
    }
}
