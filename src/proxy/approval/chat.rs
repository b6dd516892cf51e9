//! What is kept about one client's held calls.

use std::sync::Arc;

use super::chat_form::Forms;
use super::executor::Executor;
use crate::proxy::relay::Relay;

pub struct Chat {
    pub relay: Arc<Relay>,
    pub(super) executor: Arc<Executor>,
    pub(super) forms: Forms,
}

impl Chat {
    pub fn new(relay: Arc<Relay>, executor: Arc<Executor>) -> Self {
        Self { relay, executor, forms: Forms::default() }
    }

    pub fn leave(&self) {
        self.relay.leave();
        self.forms.withdraw_all();
    }
}
