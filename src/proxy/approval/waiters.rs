//! The requests that wait for a held call. The call runs with no request of its own, so its progress,
//! logs and questions go to whichever of the agent's requests is waiting for it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use crate::action::{Action, ActionId, Object, Release};
use crate::gate::Detail;
use crate::proxy::relay::Relay;
use crate::proxy::session::{Question, Request};
use crate::upstream::{Caller, Profile};
use crate::wire::Reply;
use crate::wire::meta::{self, Level};

const PROMISE_WAIT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Waiters {
    by_action: Mutex<HashMap<ActionId, Weak<Audience>>>,
    /// The client that made each action that has not been sent yet, and where it may run.
    origins: Mutex<HashMap<ActionId, (Weak<Relay>, Release)>>,
}

/// The agent's side of one action: whom its server reaches while the call runs.
#[derive(Default)]
pub struct Audience {
    waiters: watch::Sender<Vec<Arc<Request>>>,
    /// Set at release: the agent's client, if one is there, and what the upstream may ask of it.
    client: OnceLock<(Weak<Relay>, u64, Profile)>,
    /// Open questions by key, for a client that polls a task.
    questions: Mutex<HashMap<String, Question>>,
    asked: AtomicU64,
    last_answer: Mutex<Option<Instant>>,
    /// The request that will be handed the outcome, and where that arrives.
    promise: Mutex<Option<(Arc<Request>, oneshot::Receiver<Detail>)>>,
}

/// Counts a request among an action's waiters, until it is dropped.
pub struct Waiting(Arc<Audience>, Arc<Request>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.waiters.send_modify(|waiters| waiters.retain(|waiter| !Arc::ptr_eq(waiter, &self.1)));
        self.take_promise();
    }
}

impl Waiting {
    fn take_promise(&self) -> Option<oneshot::Receiver<Detail>> {
        let promise = self.0.promise.lock().take_if(|(request, _)| Arc::ptr_eq(request, &self.1));
        promise.map(|(_, outcome)| outcome)
    }

    /// The action with its outcome, if that is being stored for this request and takes no more than a moment.
    pub async fn promised_outcome(&self) -> Option<Detail> {
        tokio::time::timeout(PROMISE_WAIT, self.take_promise()?).await.ok()?.ok()
    }

    /// When the call last waited for the client. That time is not the call's own slowness.
    pub fn last_question(&self) -> Option<Instant> {
        if self.0.questions.lock().is_empty() { *self.0.last_answer.lock() } else { Some(Instant::now()) }
    }
}

/// Keeps a map of weak references from growing with dead ones, at a constant cost per insertion.
fn prune<V, T>(map: &mut HashMap<ActionId, V>, reference: fn(&V) -> &Weak<T>) {
    if map.len() == map.capacity() {
        map.retain(|_, value| reference(value).strong_count() > 0);
    }
}

/// A call with no client is a party of its own, so that nobody else hears of it.
pub fn party_of(client: Option<&Arc<Relay>>) -> u64 {
    static UNATTENDED: AtomicU64 = AtomicU64::new(u64::MAX);
    client.map_or_else(|| UNATTENDED.fetch_sub(1, Ordering::Relaxed), |relay| relay.party())
}

impl Waiters {
    pub fn of(&self, id: &ActionId) -> Arc<Audience> {
        let mut by_action = self.by_action.lock();
        by_action.get(id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let audience = Arc::default();
            prune(&mut by_action, |audience| audience);
            by_action.insert(id.clone(), Arc::downgrade(&audience));
            audience
        })
    }

    pub fn add(&self, id: &ActionId, request: &Arc<Request>) -> Waiting {
        let audience = self.of(id);
        audience.waiters.send_modify(|waiters| waiters.push(request.clone()));
        Waiting(audience, request.clone())
    }

    pub fn note_origin(&self, action: &Action, client: &Arc<Relay>) {
        // Only a hint, for choosing among one agent's clients and for sparing a search, so it may be forgotten.
        const MOST: usize = 20_000;
        let mut origins = self.origins.lock();
        prune(&mut origins, |(client, _)| client);
        if origins.len() >= MOST {
            origins.clear();
        }
        origins.insert(action.id.clone(), (Arc::downgrade(client), Release::of(action)));
    }

    pub fn origin(&self, id: &ActionId) -> Option<Arc<Relay>> {
        self.origins.lock().get(id)?.0.upgrade()
    }

    /// An edit may since have given it a preview. Its claim then fails for want of a second look, and a search follows.
    pub fn release_as_held(&self, id: &ActionId) -> Option<Release> {
        Some(self.origins.lock().get(id)?.1.clone())
    }

    pub fn forget_origin(&self, id: &ActionId) {
        self.origins.lock().remove(id);
    }
}

impl Audience {
    /// `client` must be the agent's own, since it will see what the call says.
    pub fn connect(&self, client: Option<&Arc<Relay>>) {
        let waiter = self.waiters.borrow().last().map(|request| (*request.profile).clone());
        let mut profile = waiter.or_else(|| Some(client?.profile().clone())).unwrap_or_else(Profile::bare);
        // The stored action serves as the client's task, so the upstream must not start one of its own.
        if let Some(extensions) = profile.capabilities.get_mut("extensions").and_then(Value::as_object_mut) {
            extensions.shift_remove(meta::TASKS_EXTENSION);
        }

        self.client
            .get_or_init(|| (client.map(Arc::downgrade).unwrap_or_default(), party_of(client), profile));
    }

    /// What is sent here goes to the newest open request, if there is one.
    pub fn promise_outcome(&self) -> Option<oneshot::Sender<Detail>> {
        let waiters = self.waiters.borrow();
        let request = waiters.iter().rfind(|request| request.is_open())?;
        let (sender, receiver) = oneshot::channel();
        *self.promise.lock() = Some((request.clone(), receiver));
        Some(sender)
    }

    fn idle_client(&self) -> Option<Arc<Relay>> {
        self.client.get()?.0.upgrade().filter(|relay| relay.client.legacy.get().is_some())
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
        if let Some(question) = self.questions.lock().remove(key) {
            let _ = question.answer.send(Ok(answer.clone()));
        }
    }

    /// Asks the newest waiter, and another if that one leaves. With none, a legacy client can
    /// still be asked; a modern one must come back first.
    async fn ask_whoever_is_here(&self, method: &str, params: &Object) -> Reply {
        let mut waiters = self.waiters.subscribe();
        loop {
            let waiter = waiters.borrow_and_update().last().cloned();
            match (waiter, self.idle_client()) {
                (Some(request), _) => tokio::select! {
                    reply = request.ask(method.to_owned(), params.clone()) => return reply,
                    _ = waiters.wait_for(|now| !now.iter().any(|other| Arc::ptr_eq(other, &request))) => {}
                },
                (None, Some(client)) => return client.ask(method.to_owned(), params.clone()).await,
                (None, None) => drop(waiters.changed().await),
            }
        }
    }
}

/// Withdraws a question when its asker is done with it.
struct Asking<'a>(&'a Audience, String);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.questions.lock().remove(&self.1);
        *self.0.last_answer.lock() = Some(Instant::now());
    }
}

impl Caller for Audience {
    fn party(&self) -> u64 {
        self.client.get().map_or(0, |(_, party, _)| *party)
    }

    fn profile(&self) -> &Profile {
        &self.client.get_or_init(|| (Weak::new(), 0, Profile::bare())).2
    }

    fn log_level(&self) -> Option<Level> {
        self.waiters.borrow().iter().filter_map(|request| request.log_level()).min()
    }

    fn notify(&self, method: &str, params: Object) {
        let waiters = self.waiters.borrow().clone();
        match (waiters.last(), self.idle_client()) {
            _ if method == "notifications/progress" => {
                for request in &waiters {
                    request.notify(method, params.clone());
                }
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
