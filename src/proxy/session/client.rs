//! Who a client is, and how to ask it something. Under 2026-07-28 over HTTP, one of these stands for
//! all of an agent's requests.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rmcp::model::{ClientResult, CustomRequest, RequestId, ServerRequest};
use rmcp::service::{PeerRequestOptions, RequestHandle};
use rmcp::{ErrorData, Peer, RoleServer, ServiceError};
use serde_json::Value;
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::eras::{ensure_capable, inline_profile};
use super::outbound::Sink;
use super::roots::{self, StatedRoots};
use super::shared::{Mode, Shared};
use crate::action::{Agent, AgentKey, Object, Site, random_text};
use crate::clients::KnownClient;
use crate::formats::text;
use crate::gate::Run;
use crate::upstream::{Profile, Upstream};
use crate::wire::meta::{self, Level};
use crate::wire::{Reply, lines};

const ROOTS_LIMIT: Duration = Duration::from_secs(3);

/// A client's open requests may add up to this many of the largest message.
const MESSAGES_IN_FLIGHT: usize = 4;

/// The URIs of a client's roots; `None` if it has roots and did not say which.
type Roots = Option<Vec<String>>;

pub enum Identity {
    /// The user at stdio, in this directory, with the client's roots; and their stream.
    Local(lines::Writer),
    Remote(Agent),
}

/// A session from before 2026-07-28, in which the server may speak unasked.
pub struct Legacy {
    pub peer: Peer<RoleServer>,
    pub sink: Arc<dyn Sink>,
    pub profile: Arc<Profile>,
}

pub struct Client {
    pub shared: Arc<Shared>,
    pub run: Arc<Run>,
    pub legacy: OnceLock<Legacy>,
    /// Set off by `notifications/initialized`.
    pub ready: CancellationToken,
    pub log_level: Mutex<Option<Level>>,
    /// Tells this client's requests from other clients' at a shared upstream.
    pub party: u64,
    pub roots: StatedRoots,
    identity: Identity,
    profile: OnceLock<Arc<Profile>>,
    has_discovered: AtomicBool,
    agent: OnceLock<Agent>,
    /// A legacy client's; `None` until it has been asked.
    session_roots: tokio::sync::Mutex<Option<Roots>>,
    /// Stands for its roots while they are unknown.
    unknown_roots: String,
    /// Open requests, and their bytes.
    load: Arc<Mutex<(usize, usize)>>,
}

/// Counts one open request.
pub struct Permit {
    load: Arc<Mutex<(usize, usize)>>,
    size: usize,
    _busy: TaskTrackerToken,
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut load = self.load.lock();
        *load = (load.0 - 1, load.1 - self.size);
    }
}

/// Marks a request to the client as part of one of the client's own.
#[derive(Clone)]
pub struct During(pub RequestId);

/// Tells the client that a question is withdrawn.
struct CancelOnDrop(Option<RequestHandle<RoleServer>>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        if let (Some(handle), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(handle.cancel(None));
        }
    }
}

impl Client {
    pub fn new(shared: &Arc<Shared>, identity: Identity) -> Arc<Self> {
        static PARTIES: AtomicU64 = AtomicU64::new(1);
        Arc::new(Self {
            shared: shared.clone(),
            run: Arc::default(),
            legacy: OnceLock::new(),
            ready: CancellationToken::new(),
            log_level: Mutex::default(),
            party: PARTIES.fetch_add(1, Ordering::Relaxed),
            identity,
            profile: OnceLock::new(),
            agent: OnceLock::new(),
            roots: StatedRoots::default(),
            session_roots: Default::default(),
            has_discovered: AtomicBool::new(false),
            unknown_roots: format!("unknown:{}", random_text(20)),
            load: Arc::default(),
        })
    }

    pub fn admit(&self, size: usize) -> Result<Permit, ErrorData> {
        let limits = &self.shared.gate.settings().limits;
        let mut load = self.load.lock();
        if load.0 >= limits.open_requests {
            return Err(ErrorData::invalid_request(
                format!(
                    "This client has {} requests open, which is the limit (limits.open_requests).",
                    load.0
                ),
                None,
            ));
        }
        if load.1 + size > limits.message_size.0.saturating_mul(MESSAGES_IN_FLIGHT) {
            return Err(ErrorData::invalid_request(
                format!(
                    "This client's open requests add up to more than {MESSAGES_IN_FLIGHT} times \
                     limits.message_size."
                ),
                None,
            ));
        }
        *load = (load.0 + 1, load.1 + size);
        Ok(Permit { load: self.load.clone(), size, _busy: self.shared.busy.token() })
    }

    pub fn is_busy(&self) -> bool {
        self.load.lock().0 > 0
    }

    /// Notes the profile in a modern request, if this is the first.
    pub fn introduce(&self, params: &Object) {
        if let Some(profile) = inline_profile(params).filter(|profile| profile.revision == meta::MODERN) {
            self.introduce_as(&Arc::new(profile));
        }
    }

    pub fn introduce_as(&self, profile: &Arc<Profile>) {
        self.profile.get_or_init(|| {
            // Over HTTP, roots matter only to a server that the client has to itself.
            if self.shared.has_private_servers {
                self.roots.note_profile(profile);
            }
            profile.clone()
        });
    }

    /// How long the `server/discover` that has just come may take.
    pub fn next_discovery_limit(&self) -> Duration {
        let habits = &KnownClient::introduced_as(&self.profile().info).habits;
        if self.has_discovered.swap(true, Ordering::Relaxed) {
            habits.later_discovery
        } else {
            habits.first_discovery
        }
    }

    /// As it first introduced itself.
    pub fn profile(&self) -> &Profile {
        self.profile.get_or_init(|| Arc::new(Profile::bare()))
    }

    /// The one stream that all its messages go to, if it has only one.
    pub fn output(&self) -> Option<lines::Writer> {
        if let Identity::Local(output) = &self.identity { Some(output.clone()) } else { None }
    }

    pub async fn agent(&self) -> &Agent {
        if let Identity::Remote(agent) = &self.identity {
            return agent;
        }
        if let Some(agent) = self.agent.get() {
            return agent;
        }
        let directory = std::env::current_dir().unwrap_or_default();
        let name = text::cut(
            self.profile().info["name"].as_str().filter(|name| !name.is_empty()).unwrap_or("agent"),
            60,
        );
        let with_roots = |roots: &[String]| {
            Agent::local(&self.shared.gate.settings().user, &directory.to_string_lossy(), roots, &name)
        };
        let mut agent = with_roots(&self.root_uris().await.unwrap_or_else(|| vec!["unanswered".into()]));
        agent.former_key = self.roots.answer().map(|_| with_roots(&[]).key);
        self.agent.get_or_init(|| agent)
    }

    /// Whether it may stand in for `agent` when an action of theirs is released.
    pub fn may_release_for(&self, agent: &AgentKey) -> bool {
        match &self.identity {
            Identity::Local(_) => true,
            Identity::Remote(own) => own.key == *agent,
        }
    }

    /// Asked for only when they matter, since many calls never need them.
    async fn root_uris(&self) -> Roots {
        if self.roots.are_owed() {
            return None;
        }
        if let Some(answer) = self.roots.answer() {
            return roots::uris(&answer);
        }
        let mut known = self.session_roots.lock().await;
        if known.is_none()
            && self.legacy.get().is_some_and(|legacy| legacy.profile.capabilities.get("roots").is_some())
        {
            *known = Some(self.ask_for_roots().await);
        }
        known.clone().unwrap_or(Some(Vec::new()))
    }

    async fn ask_for_roots(&self) -> Roots {
        let asked = self.ask_during(None, "roots/list".into(), Object::new());
        let reply = match tokio::time::timeout(ROOTS_LIMIT, asked).await.ok()? {
            // Unlike any other error, this one says for certain that the client has none.
            Err(error) if error.code == rmcp::model::ErrorCode::METHOD_NOT_FOUND => return Some(Vec::new()),
            reply => reply.ok()?,
        };
        roots::uris(&reply)
    }

    /// Takes a modern client's answer to `roots/list`.
    pub fn take_roots(&self, answer: Value) -> Result<(), ErrorData> {
        let refusal = "The answer to roots/list is not a list of roots. The call was not run.";
        roots::uris(&answer).ok_or_else(|| ErrorData::invalid_params(refusal, None))?;
        if self.roots.take(answer) {
            self.shared.look_for_releases.notify_one();
        }
        Ok(())
    }

    pub async fn forget_roots(&self) {
        *self.session_roots.lock().await = None;
        self.shared.look_for_releases.notify_one();
    }

    /// Where a call through this upstream would run. Unknown roots are equal to no other client's.
    pub async fn site(&self, upstream: &Upstream) -> Site {
        let roots = if upstream.is_private { self.root_uris().await } else { Some(Vec::new()) };
        Site::new(&upstream.server.definition, &roots.unwrap_or_else(|| vec![self.unknown_roots.clone()]))
    }

    /// Puts a request to a legacy client. Dropping the future cancels it.
    pub async fn ask_during(&self, during: Option<RequestId>, method: String, params: Object) -> Reply {
        let unreachable =
            || ErrorData::invalid_request(format!("The client cannot be asked for {method} now."), None);
        let legacy = self.legacy.get().ok_or_else(unreachable)?;
        // An upstream that is the client's own was told what it can do, and the client answers for itself.
        if self.shared.mode == Mode::Http {
            ensure_capable(&legacy.profile, &method, &params)?;
        }
        self.ready.cancelled().await;
        let mut request = CustomRequest::new(&method, Some(Value::Object(params)));
        during.map(|id| request.extensions.insert(During(id)));
        let handle = legacy
            .peer
            .send_request_with_option(ServerRequest::CustomRequest(request), PeerRequestOptions::no_options())
            .await;
        let mut asked = CancelOnDrop(None);
        let answer = (&mut asked.0.insert(handle.map_err(|_| unreachable())?).rx).await;
        asked.0 = None;
        match answer {
            Ok(Ok(ClientResult::CustomResult(result))) => Ok(result.0),
            Ok(Err(ServiceError::McpError(error))) => Err(error),
            _ => Err(unreachable()),
        }
    }
}
