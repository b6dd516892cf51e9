//! What is kept about one client's held calls.

use std::sync::Arc;

use super::chat_form::Forms;
use super::executor::Executor;
use crate::action::ActionId;
use crate::gate::Viewer;
use crate::proxy::relay::Relay;
use crate::proxy::session::Request;

pub struct Chat {
    pub relay: Arc<Relay>,
    pub(super) executor: Arc<Executor>,
    pub(super) forms: Forms,
}

impl Chat {
    pub fn new(relay: Arc<Relay>, executor: Arc<Executor>) -> Self {
        Self { relay, executor, forms: Forms::default() }
    }

    /// Where a form about this action would be shown.
    pub(super) fn viewer(&self, request: &Request, id: &ActionId) -> Viewer {
        let origin = self.executor.waiters.origin(id);
        Viewer {
            screen: request.habits().screen.as_ref(),
            has_the_call: origin.is_some_and(|origin| Arc::ptr_eq(&origin, &self.relay)),
        }
    }

    pub fn leave(&self) {
        self.relay.leave();
        self.forms.withdraw_all();
    }
}
