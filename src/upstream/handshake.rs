//! One attempt at a handshake, which rmcp runs, and the reading of a server's answer to it.

use std::sync::Arc;

use rmcp::RoleClient;
use rmcp::model::{ClientConfig, InitializeResult, ProtocolVersion, ServerCapabilities};
use rmcp::service::{
    ClientInitializeError, ClientLifecycleMode, RunningService, serve_client_with_lifecycle,
};
use serde_json::{Value, json};

use super::responder::Responder;
use super::routing::Routing;
use super::transport::ServerTransport;
use super::{Failure, Profile};
use crate::action::Object;

pub type Running = RunningService<RoleClient, Responder>;

#[derive(Clone, Copy, PartialEq)]
pub enum Handshake {
    Initialize,
    Discover,
    /// `server/discover`, then `initialize` on the same connection.
    Either,
}

pub struct Refusal {
    pub cause: String,
    /// Another handshake or transport might do better.
    pub try_next: bool,
}

pub async fn shake_hands(
    adapter: ServerTransport,
    routing: &Arc<Routing>,
    profile: &Profile,
    handshake: Handshake,
) -> Result<Running, Refusal> {
    let legacy = ProtocolVersion::KNOWN_VERSIONS
        .iter()
        .find(|known| known.as_str() == profile.revision && known.has_initialize());
    let legacy = legacy.cloned().unwrap_or(ProtocolVersion::LATEST_WITH_INITIALIZE);
    let capabilities = serde_json::from_str(&profile.capabilities.to_string()).unwrap_or_default();
    let info = serde_json::from_value(profile.info.clone()).unwrap_or_else(|_| super::own_info());
    let preferred_versions = vec![ProtocolVersion::V_2026_07_28];
    let lifecycle = match handshake {
        Handshake::Initialize => ClientLifecycleMode::Initialize,
        Handshake::Discover => ClientLifecycleMode::Discover { preferred_versions },
        Handshake::Either => {
            ClientLifecycleMode::Auto { preferred_versions, legacy_version: Some(legacy.clone()) }
        }
    };
    let config = ClientConfig::new(capabilities, info).with_protocol_version(legacy);
    let responder = Responder { config, routing: routing.clone() };
    serve_client_with_lifecycle(responder, adapter, lifecycle).await.map_err(|error| {
        let failure = match &error {
            ClientInitializeError::TransportError { error, .. } => {
                error.error.downcast_ref::<Failure>().cloned()
            }
            _ => None,
        };
        let is_closed = matches!(error, ClientInitializeError::ConnectionClosed(_));
        let try_next = match failure {
            Some(Failure::NotSent(_)) => false,
            Some(Failure::Refused(_) | Failure::Lost(_)) => true,
            None => !is_closed || handshake == Handshake::Either,
        };
        let cause = match failure {
            Some(failure) => failure.to_string(),
            None if is_closed => "it closed the connection during the handshake".into(),
            None => match error {
                ClientInitializeError::JsonRpcError(error) => {
                    format!("the handshake failed: {}", routing.log.clean(&error.message, false))
                }
                ClientInitializeError::NoCompatibleProtocolVersion { server_supported, .. } => {
                    let cause =
                        "it speaks no revision that Countersign knows; `protocol` sets the one to offer";
                    routing.log.quote(cause, &json!(server_supported).to_string())
                }
                other => routing.log.quote("the handshake failed", &other.to_string()),
            },
        };
        Refusal { cause, try_next }
    })
}

/// Takes what can be used of an `initialize` result, since rmcp would refuse all of it for one odd field.
pub fn read_initialize_result(result: &Value) -> Option<InitializeResult> {
    // The draft before the first revision, which differs in nothing that is relayed.
    let revision = result["protocolVersion"].as_str()?.replace("2024-10-07", "2024-11-05");
    let is_readable = |name: &str, offer: &Value| {
        serde_json::from_str::<ServerCapabilities>(&json!({ name: offer }).to_string()).is_ok()
    };
    let offers = result["capabilities"].as_object().into_iter().flatten();
    let capabilities: Object = offers
        .filter(|(_, offer)| !offer.is_null() && **offer != false)
        .map(|(name, offer)| {
            (
                name.clone(),
                if offer.is_object() && is_readable(name, offer) { offer.clone() } else { json!({}) },
            )
        })
        .collect();
    let usable = json!({
        "protocolVersion": revision,
        "capabilities": capabilities,
        "serverInfo": { "name": "", "version": "" },
        "instructions": result["instructions"].as_str(),
    });
    serde_json::from_str(&usable.to_string()).ok()
}
