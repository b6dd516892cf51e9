//! Where a released call meets its agent. The call runs with no request of its own, so its progress,
//! logs and questions go to whichever of the agent's requests is waiting for it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use crate::action::{ActionId, Object};
use crate::proxy::session::client::Client;
use crate::proxy::session::request::{Question, Request};
use crate::upstream::{Caller, Profile};
use crate::wire::Reply;
use crate::wire::meta::{self, Level};

#[derive(Default)]
pub struct Desks {
    desks: Mutex<HashMap<ActionId, Weak<Desk>>>,
    /// The client that made each action, for as long as both may matter.
    origins: Mutex<HashMap<ActionId, Weak<Client>>>,
}

#[derive(Default)]
pub struct Desk {
    attendants: watch::Sender<Vec<Arc<Request>>>,
    /// Set at release: the agent's client, if one is there, and what the upstream may ask of it.
    client: OnceLock<(Weak<Client>, u64, Profile)>,
    /// Open questions by key, for a client that polls a task.
    questions: Mutex<HashMap<String, Question>>,
    asked: AtomicU64,
    last_answer: Mutex<Option<Instant>>,
}

/// A request's place at a desk.
pub struct Seat(Arc<Desk>, Arc<Request>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0
            .attendants
            .send_modify(|attendants| attendants.retain(|attendant| !Arc::ptr_eq(attendant, &self.1)));
    }
}

impl Seat {
    /// When the call last waited for the client. That time is not the call's own slowness.
    pub fn last_question(&self) -> Option<Instant> {
        if self.0.questions.lock().is_empty() { *self.0.last_answer.lock() } else { Some(Instant::now()) }
    }
}

/// Keeps a map of weak references from growing with dead ones, at a constant cost per insertion.
fn prune<T>(map: &mut HashMap<ActionId, Weak<T>>) {
    if map.len() == map.capacity() {
        map.retain(|_, value| value.strong_count() > 0);
    }
}

impl Desks {
    pub fn of(&self, id: &ActionId) -> Arc<Desk> {
        let mut desks = self.desks.lock();
        desks.get(id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let desk = Arc::default();
            prune(&mut desks);
            desks.insert(id.clone(), Arc::downgrade(&desk));
            desk
        })
    }

    pub fn attend(&self, id: &ActionId, request: &Arc<Request>) -> Seat {
        let desk = self.of(id);
        desk.attendants.send_modify(|attendants| attendants.push(request.clone()));
        Seat(desk, request.clone())
    }

    pub fn note_origin(&self, id: &ActionId, client: &Arc<Client>) {
        // Only a hint, for choosing among one agent's clients, so it may be forgotten.
        const MOST: usize = 20_000;
        let mut origins = self.origins.lock();
        prune(&mut origins);
        if origins.len() >= MOST {
            origins.clear();
        }
        origins.insert(id.clone(), Arc::downgrade(client));
    }

    pub fn origin(&self, id: &ActionId) -> Option<Arc<Client>> {
        self.origins.lock().get(id).and_then(Weak::upgrade)
    }

    pub fn forget_origin(&self, id: &ActionId) {
        self.origins.lock().remove(id);
    }
}

impl Desk {
    /// `client` must be the agent's own, since it will see what the call says.
    pub fn open(&self, client: Option<&Arc<Client>>) {
        static UNATTENDED: AtomicU64 = AtomicU64::new(u64::MAX);
        let attendant = self.attendants.borrow().last().map(|request| (*request.profile).clone());
        let mut profile = attendant.or_else(|| Some(client?.profile().clone())).unwrap_or_else(Profile::bare);
        // The stored action is the task. The upstream must give a result.
        profile
            .capabilities
            .get_mut("extensions")
            .and_then(Value::as_object_mut)
            .map(|extensions| extensions.shift_remove(meta::TASKS_EXTENSION));
        let party =
            client.map_or_else(|| UNATTENDED.fetch_sub(1, Ordering::Relaxed), |client| client.party());
        self.client.get_or_init(|| (client.map(Arc::downgrade).unwrap_or_default(), party, profile));
    }

    fn idle_client(&self) -> Option<Arc<Client>> {
        self.client.get()?.0.upgrade().filter(|client| client.legacy.get().is_some())
    }

    /// As a task's `inputRequests`.
    pub fn open_questions(&self) -> Object {
        self.questions
            .lock()
            .iter()
            .map(|(key, question)| {
                (key.clone(), json!({ "method": question.method, "params": question.params }))
            })
            .collect()
    }

    pub fn answer(&self, key: &str, answer: &Value) {
        self.questions.lock().remove(key).map(|question| question.answer.send(Ok(answer.clone())));
    }

    /// Asks the newest attendant, and another if that one leaves. With none, a legacy client can
    /// still be asked; a modern one must come back first.
    async fn ask_whoever_is_here(&self, method: &str, params: &Object) -> Reply {
        let mut attendants = self.attendants.subscribe();
        loop {
            let attendant = attendants.borrow_and_update().last().cloned();
            match (attendant, self.idle_client()) {
                (Some(request), _) => tokio::select! {
                    reply = request.ask(method.to_owned(), params.clone()) => return reply,
                    _ = attendants.wait_for(|now| !now.iter().any(|other| Arc::ptr_eq(other, &request))) => {}
                },
                (None, Some(client)) => return client.ask(method.to_owned(), params.clone()).await,
                (None, None) => drop(attendants.changed().await),
            }
        }
    }
}

/// Withdraws a question when its asker is done with it.
struct Asking<'a>(&'a Desk, String);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.questions.lock().remove(&self.1);
        *self.0.last_answer.lock() = Some(Instant::now());
    }
}

impl Caller for Desk {
    fn party(&self) -> u64 {
        self.client.get().map_or(0, |(_, party, _)| *party)
    }

    fn profile(&self) -> &Profile {
        &self.client.get_or_init(|| (Weak::new(), 0, Profile::bare())).2
    }

    fn log_level(&self) -> Option<Level> {
        self.attendants.borrow().iter().filter_map(|request| request.log_level()).min()
    }

    fn notify(&self, method: &str, params: Object) {
        let attendants = self.attendants.borrow().clone();
        match (attendants.last(), self.idle_client()) {
            _ if method == "notifications/progress" => {
                attendants.iter().for_each(|request| request.notify(method, params.clone()))
            }
            (Some(request), _) => request.notify(method, params),
            (None, Some(client)) => client.notify(method, params),
            (None, None) => {}
        }
    }

    fn ask(&self, method: String, params: Object) -> BoxFuture<'_, Reply> {
        Box::pin(async move {
            let (answer, by_task) = oneshot::channel();
            let asking = Asking(self, format!("input_{}", self.asked.fetch_add(1, Ordering::Relaxed) + 1));
            self.questions.lock().insert(
                asking.1.clone(),
                Question { method: method.clone(), params: params.clone(), answer },
            );
            tokio::select! {
                Ok(reply) = by_task => reply,
                reply = self.ask_whoever_is_here(&method, &params) => reply,
            }
        })
    }
}
