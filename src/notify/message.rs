//! What a channel may say about an action. Only a channel with `reviewer:` gets what decides.

use serde_json::{Value, json};

use crate::action::{Action, Digest, Secret};
use crate::formats::time;
use crate::gate::{ActionView, Fitted, Gate, Notification, Presentation, Room, Topic, Whole};

pub const REQUESTED: &str = "approval.requested";
pub const RESOLVED: &str = "approval.resolved";

pub const CUT_NOTICE: &str = "[Cut short here. Open the page and read all of it before you decide.]";

pub struct Message<'a> {
    gate: &'a Gate,
    pub notification: &'a Notification,
    pub action: &'a Action,
    pub topic: Topic,
    /// The same in every attempt.
    pub id: String,
    pub link: Option<&'a str>,
}

impl<'a> Message<'a> {
    pub fn new(gate: &'a Gate, notification: &'a Notification) -> Self {
        let (action, delivery) = (&notification.action, &notification.delivery);
        let id = format!("msg_{}_{}_{}", action.id, delivery.seq, Digest::of_text(&delivery.channel).short());
        Self { gate, notification, action, topic: delivery.topic, id, link: notification.link.as_deref() }
    }

    /// The body of a webhook, and a command's input.
    pub fn event(&self) -> Value {
        let mut data = ActionView::of(self.action, &self.gate.links);
        data.review_url = self.link.map(str::to_owned);
        data.code = self.code(Presentation::of(self.action).whole()).map(|code| code.expose().to_owned());
        let kind = if self.topic == Topic::Requested { REQUESTED } else { RESOLVED };
        json!({ "type": kind, "timestamp": time::stamp(self.gate.now()), "data": data })
    }

    /// The action as text for a service with little room, and a notice if that is not all of it.
    pub fn fit(&self, room: Room, at_most: usize) -> (Fitted<'a>, Option<&'static str>) {
        let fitted = Presentation::of(self.action).fit_within(room, at_most);
        let notice = fitted.whole.is_none().then_some(CUT_NOTICE);
        (fitted, notice)
    }

    pub fn code(&self, shown: Option<Whole<'_>>) -> Option<&Secret> {
        self.notification.code(shown?)
    }
}
