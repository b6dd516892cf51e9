//! One live connection: finding out which transport and era a server speaks.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rmcp::model::{ClientNotification, CustomNotification};
use rmcp::{Peer, RoleClient};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::handshake::{Handshake, Running, shake_hands};
use super::health::LastCheck;
use super::link::{self, Link};
use super::pending::Pending;
use super::routing::Routing;
use super::transport::ServerTransport;
use super::{Failure, Profile};
use crate::action::Object;
use crate::config::{Endpoint, Server, Transport};
use crate::gate::Instance;
use crate::wire::Codec;
use crate::wire::meta::{self, Level};

pub struct Connection {
    pub(super) server: Arc<Server>,
    pub(super) peer: Peer<RoleClient>,
    pub(super) link: Arc<dyn Link>,
    pub(super) pending: Arc<Pending>,
    pub(super) routing: Arc<Routing>,
    /// What the proxy declared, which its own requests go by.
    pub(super) profile: Profile,
    /// The level that a legacy server was last set to.
    pub(super) log_level: Mutex<Option<Level>>,
    /// Cancelled to have the connection replaced.
    pub(super) broken: CancellationToken,
    why_broken: OnceLock<String>,
    /// It ends when the connection is broken.
    pub instance: Instance,

    pub(super) last_check: tokio::sync::Mutex<LastCheck>,
    /// Held from an action's second look until its call is answered, so that the next look sees what that call did.
    pub turn: tokio::sync::Mutex<()>,
    pub is_modern: bool,
    pub capabilities: Value,
    pub instructions: Option<String>,
}

impl Connection {
    /// Speaks the client's own era where the server can, and the other one otherwise. `opened` is
    /// given each link, for the owner to close whatever becomes of this future.
    pub(super) async fn open(
        server: &Arc<Server>,
        profile: &Profile,
        routing: &Arc<Routing>,
        codec: Codec,
        opened: &Mutex<Option<Arc<dyn Link>>>,
    ) -> Result<(Self, Running), String> {
        let pinned = server.entry.protocol.as_ref().map(|revision| revision.value.clone());
        let handshakes: &[_] = match pinned.as_deref() {
            Some(meta::MODERN) => &[Handshake::Discover],
            Some(_) => &[Handshake::Initialize],
            // Some older servers exit on a request that they do not know.
            None if profile.is_modern() => &[Handshake::Either, Handshake::Initialize],
            None => &[Handshake::Initialize, Handshake::Discover],
        };
        let declared = match &server.endpoint {
            Endpoint::Program(_) | Endpoint::Unresolved(_) => Some(Transport::Stdio),
            Endpoint::Remote(remote) => remote.transport,
        };
        let primary = handshakes
            .iter()
            .map(|handshake| (declared.unwrap_or(Transport::Http), *handshake))
            .filter(|(transport, _)| *transport != Transport::Sse);
        let fallback = matches!(declared, None | Some(Transport::Sse))
            .then_some((Transport::Sse, Handshake::Initialize));
        let profile =
            Profile { revision: pinned.unwrap_or_else(|| profile.revision.clone()), ..profile.clone() };

        let mut first_cause = None;
        for (transport, handshake) in primary.chain(fallback).collect::<Vec<_>>() {
            let (link, incoming) = match link::open(server, transport, codec, routing).await {
                Ok(opened) => opened,
                Err(Failure::NotSent(cause)) => return Err(cause),
                Err(failure) => return Err(first_cause.unwrap_or(failure.to_string())),
            };
            *opened.lock() = Some(link.clone());
            let adapter = ServerTransport::new(server, link.clone(), incoming, routing.clone());
            let pending = adapter.pending.clone();
            match shake_hands(adapter, routing, &profile, handshake).await {
                Ok(running) => {
                    return Ok((Self::new(server, profile, routing, link, pending, &running), running));
                }
                Err(refusal) => {
                    let causes = [refusal.cause, link.close().await];
                    opened.lock().take();
                    first_cause.get_or_insert(
                        causes.into_iter().filter(|cause| !cause.is_empty()).collect::<Vec<_>>().join("; "),
                    );
                    if !refusal.try_next {
                        break;
                    }
                }
            }
        }
        Err(first_cause.unwrap_or_default())
    }

    fn new(
        server: &Arc<Server>,
        profile: Profile,
        routing: &Arc<Routing>,
        link: Arc<dyn Link>,
        pending: Arc<Pending>,
        running: &Running,
    ) -> Self {
        let (info, broken) = (running.peer_info(), CancellationToken::new());
        Self {
            server: server.clone(),
            peer: running.peer().clone(),
            link,
            pending,
            routing: routing.clone(),
            profile,
            log_level: Mutex::default(),
            instance: Instance::new(broken.clone()),
            broken,
            why_broken: OnceLock::new(),
            last_check: Default::default(),
            turn: Default::default(),
            is_modern: info.as_ref().is_some_and(|info| !info.protocol_version.has_initialize()),
            capabilities: info.as_ref().map(|info| json!(info.capabilities)).unwrap_or_default(),
            instructions: info.and_then(|info| info.instructions.clone()),
        }
    }

    pub fn offers(&self, capability: &str) -> bool {
        self.capabilities.get(capability).is_some()
    }

    pub(super) fn is_open(&self) -> bool {
        !self.broken.is_cancelled() && !self.pending.is_closed()
    }

    /// Has a new connection take its place. Calls that are running on a remote one still get their answers.
    pub(super) fn replace(&self, cause: &str) {
        let _ = self.why_broken.set(cause.to_owned());
        self.broken.cancel();
    }

    /// Why it is not open.
    pub(super) fn end(&self) -> String {
        self.why_broken.get().cloned().unwrap_or_else(|| "the connection to it ended".into())
    }

    /// Passes a client's notification on. A modern server has no use for one.
    pub async fn notify(&self, method: &str, params: Object) {
        if !self.is_modern {
            let notification = CustomNotification::new(
                method,
                Some(params).filter(|params| !params.is_empty()).map(Value::Object),
            );
            let _ = self.peer.send_notification(ClientNotification::CustomNotification(notification)).await;
        }
    }
}
