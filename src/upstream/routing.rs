//! Works out whom an upstream's own notifications and requests are for. A message that could be
//! for several clients goes to none of them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmcp::ErrorData;
use rmcp::model::RequestId;
use serde_json::Value;

use super::Caller;
use super::lists::Announcements;
use super::oauth::Tokens;
use super::roots::ToldRoots;
use super::server_log::ServerLog;
use super::trouble::Trouble;
use crate::action::Object;
use crate::config::Server;
use crate::formats::json;
use crate::wire::{lines, meta};

/// The ids below it are for handshakes.
const FIRST_ID: i64 = 100;
/// How long a message may be for a request that was given up and never answered.
const AFTERMATH: Duration = Duration::from_secs(60);
const MOST_ABANDONED: usize = 1024;

/// It outlasts each connection, and so also holds what those of one instance share.
pub struct Routing {
    alias: String,
    is_shared: bool,
    pub log: Arc<ServerLog>,
    pub roots: ToldRoots,
    /// Of the client that owns this upstream.
    pub output: Option<lines::Writer>,
    /// Every client that uses this upstream, by party.
    audience: Mutex<BTreeMap<u64, Weak<dyn Caller>>>,
    /// The one party that has ever sent it a request, until there is a second.
    users: Mutex<Users>,
    open_requests: Mutex<BTreeMap<i64, Arc<OpenRequest>>>,
    /// The latest requests that were given up. The server may be working on them still.
    abandoned: Mutex<VecDeque<Abandoned>>,
    next_id: AtomicI64,
    pub tokens: Option<Arc<Tokens>>,
    pub trouble: Arc<Trouble>,
    pub announcements: Announcements,
}

#[derive(Clone, Copy, PartialEq)]
enum Users {
    Nobody,
    Only(u64),
    Several,
}

/// A request that the server has not answered yet.
pub struct OpenRequest {
    caller: Arc<dyn Caller>,
    /// The progress token that the upstream sees.
    pub token: Option<Value>,
    pub id: i64,
}

struct Abandoned {
    id: i64,
    party: u64,
    token: Option<Value>,
    at: Instant,
}

/// Counts its request as open, until it is dropped.
pub struct Registration<'a> {
    routing: &'a Routing,
    pub open: Arc<OpenRequest>,
    pub is_answered: bool,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let OpenRequest { caller, token, id } = &*self.open;
        if !self.is_answered && caller.party() != 0 && self.routing.is_shared {
            let mut abandoned = self.routing.abandoned.lock();
            abandoned.truncate(MOST_ABANDONED);
            abandoned.push_front(Abandoned {
                id: *id,
                party: caller.party(),
                token: token.clone(),
                at: Instant::now(),
            });
        }
        self.routing.open_requests.lock().remove(id);
    }
}

/// Some servers send a number back as text.
fn is_same_token(ours: &Option<Value>, other: &Value) -> bool {
    ours.as_ref().is_some_and(|ours| {
        ours == other || (ours.is_string() != other.is_string() && json::plain(ours) == json::plain(other))
    })
}

impl Routing {
    /// `owner` is the client of an upstream that is not shared.
    pub fn new(server: &Server, owner: Option<&Arc<dyn Caller>>) -> Self {
        Self {
            alias: server.alias.clone(),
            is_shared: owner.is_none(),
            log: Arc::new(ServerLog::new(&server.alias)),
            roots: ToldRoots::default(),
            output: owner.and_then(|owner| owner.output()),
            audience: Mutex::new(
                owner.map(|owner| (owner.party(), Arc::downgrade(owner))).into_iter().collect(),
            ),
            users: Mutex::new(owner.map_or(Users::Nobody, |owner| Users::Only(owner.party()))),
            open_requests: Mutex::default(),
            abandoned: Mutex::default(),
            next_id: AtomicI64::new(FIRST_ID),
            tokens: Tokens::of(server),
            trouble: Arc::default(),
            announcements: Announcements::default(),
        }
    }

    pub fn join(&self, client: &Arc<dyn Caller>) {
        let mut audience = self.audience.lock();
        audience.retain(|_, member| member.strong_count() > 0);
        audience.insert(client.party(), Arc::downgrade(client));
    }

    /// The caller's progress token is kept, unless a request that may still be running has the same.
    pub fn register(&self, caller: Arc<dyn Caller>, token: Option<&Value>) -> Registration<'_> {
        let party = caller.party();
        if party != 0 {
            let mut users = self.users.lock();
            *users = if matches!(*users, Users::Nobody) || *users == Users::Only(party) {
                Users::Only(party)
            } else {
                Users::Several
            };
        }
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let mut open_requests = self.open_requests.lock();
        let is_taken = |token: &Value| {
            open_requests.values().any(|open| is_same_token(&open.token, token))
                || self.abandoned.lock().iter().any(|old| is_same_token(&old.token, token))
        };
        let token = token.map(|token| {
            if is_taken(token) {
                format!("countersign-{}", crate::action::random_text(12)).into()
            } else {
                token.clone()
            }
        });
        let open = Arc::new(OpenRequest { caller, token, id });
        open_requests.insert(id, open.clone());
        Registration { routing: self, open, is_answered: false }
    }

    /// An answer shows that even a request that was given up is over.
    pub fn note_answer(&self, id: &RequestId) {
        self.abandoned.lock().retain(|old| RequestId::Number(old.id) != *id);
    }

    fn caller_where(&self, test: impl Fn(&OpenRequest) -> bool) -> Option<Arc<dyn Caller>> {
        self.open_requests.lock().values().find(|open| test(open)).map(|open| open.caller.clone())
    }

    pub fn has_several_users(&self) -> bool {
        *self.users.lock() == Users::Several
    }

    pub fn has_open_call(&self) -> bool {
        self.caller_where(|open| open.caller.party() != 0).is_some()
    }

    /// Those of the client that owns this upstream.
    pub fn stated_roots(&self) -> Option<Value> {
        if self.is_shared {
            return None;
        }
        let owner = self.audience.lock().values().next()?.upgrade()?;
        owner.stated_roots()
    }

    /// The caller that a message without an address must be for. Party 0 is the proxy itself.
    pub fn addressee(&self, during: Option<&RequestId>) -> Result<Arc<dyn Caller>, ErrorData> {
        if let Some(caller) = during
            .and_then(|id| self.caller_where(|open| RequestId::Number(open.id) == *id))
            .filter(|caller| caller.party() != 0)
        {
            return Ok(caller);
        }
        let callers: Vec<_> = self
            .open_requests
            .lock()
            .values()
            .map(|open| open.caller.clone())
            .filter(|caller| caller.party() != 0)
            .collect();
        // A late message about a finished request must not reach another client.
        let callers = if during.is_some() { &[][..] } else { &callers[..] };
        let sole_client = match (callers.last(), *self.users.lock()) {
            (Some(latest), _) => {
                callers.iter().all(|caller| caller.party() == latest.party()).then(|| latest.clone())
            }
            (None, Users::Only(party)) => self.audience.lock().get(&party).and_then(Weak::upgrade),
            (None, _) => None,
        };
        let has_rival = |client: &Arc<dyn Caller>| {
            self.abandoned
                .lock()
                .iter()
                .any(|old| old.party != client.party() && old.at.elapsed() < AFTERMATH)
        };
        sole_client.filter(|client| !has_rival(client)).ok_or_else(|| {
            let hint = format!(
                "Countersign cannot tell which of its clients this is for. \
                 Set `servers.{}.per_client: true` to give each an instance of its own.",
                self.alias
            );
            ErrorData::invalid_request(hint, None)
        })
    }

    pub fn broadcast(&self, method: &str, params: &Object) {
        let members: Vec<_> = self.audience.lock().values().filter_map(Weak::upgrade).collect();
        for member in &members {
            member.notify(method, params.clone());
        }
    }

    /// Passes a notification on at once, so that it keeps its place before the response.
    pub fn route(&self, method: &str, mut params: Object, during: Option<&RequestId>) {
        let subscription = params
            .get_mut("_meta")
            .and_then(Value::as_object_mut)
            .and_then(|meta| meta.shift_remove(meta::SUBSCRIPTION_ID));
        let target = match method {
            // Clients are told once the change is known to be real.
            "notifications/tools/list_changed" => return self.announcements.tools.note(),
            "notifications/prompts/list_changed" => return self.announcements.prompts.note(),
            "notifications/resources/list_changed" => return self.announcements.resources.note(),
            // Each client keeps only the updates that it subscribed to.
            "notifications/resources/updated" => return self.broadcast(method, &params),
            "notifications/progress" => self.caller_where(|open| {
                params.get(meta::PROGRESS_TOKEN).is_some_and(|token| is_same_token(&open.token, token))
            }),
            "notifications/subscriptions/acknowledged" => {
                self.caller_where(|open| subscription == Some(open.id.into()))
            }
            // A task's status goes to whoever knows the task.
            "notifications/tasks/status" | "notifications/tasks" => return self.broadcast(method, &params),
            _ => self.addressee(during).ok().or_else(|| {
                let content = params.get("data").map(json::plain).unwrap_or_default();
                self.log.write(&format!("{method} for no one client: {content}"), false);
                None
            }),
        };
        if let Some(caller) = target {
            caller.notify(method, params);
        }
    }
}
