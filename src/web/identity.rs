//! Who holds a bearer token: a reviewer or an agent, and never both.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{ConnectInfo, FromRequestParts, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::StatusCode;
use http::header::{AUTHORIZATION, RETRY_AFTER, WWW_AUTHENTICATE};
use http::request::Parts;
use parking_lot::Mutex;

use super::Web;
use super::problem::Problem;
use crate::action::Agent;
use crate::gate::{Holder, Human};

const MINUTE: Duration = Duration::from_secs(60);

/// Wrong tokens by address, in the current minute.
#[derive(Default)]
pub struct Throttle(Mutex<Option<(Instant, HashMap<IpAddr, u32>)>>);

impl Throttle {
    /// Adds to an address's failures, and returns how many it has.
    fn count(&self, address: IpAddr, more: u32) -> u32 {
        let mut state = self.0.lock();
        state.take_if(|(since, _)| since.elapsed() >= MINUTE);
        if more == 0 {
            return state.as_ref().and_then(|(_, failures)| failures.get(&address).copied()).unwrap_or(0);
        }
        let failures =
            state.get_or_insert_with(|| (Instant::now(), HashMap::new())).1.entry(address).or_default();
        *failures += more;
        *failures
    }
}

fn peer(parts: &Parts) -> IpAddr {
    parts
        .extensions
        .get::<ConnectInfo<SocketAddr>>()
        .map_or(IpAddr::from([0, 0, 0, 0]), |peer| peer.ip().to_canonical())
}

impl Web {
    fn unauthorized(&self, detail: &str) -> Problem {
        let metadata = self.oidc.as_ref().map(|provider| {
            let scopes = provider.agent_scopes().join(" ");
            let scopes = if scopes.is_empty() { scopes } else { format!(", scope=\"{scopes}\"") };
            format!(" resource_metadata=\"{}/.well-known/oauth-protected-resource\"{scopes}", self.base_url())
        });
        Problem::new(StatusCode::UNAUTHORIZED, detail)
            .with_header(WWW_AUTHENTICATE, &format!("Bearer{}", metadata.unwrap_or_default()))
    }

    /// The last address on the way here that is not a trusted proxy's. Earlier ones could be made up.
    fn client_address(&self, parts: &Parts) -> IpAddr {
        let lines = parts.headers.get_all("x-forwarded-for").iter().rev();
        let forwarded = lines
            .flat_map(|line| line.to_str().unwrap_or_default().rsplit(','))
            .map_while(|hop| hop.trim().parse().ok());
        let mut hops = std::iter::once(peer(parts)).chain(forwarded);
        hops.find(|hop| !self.settings.http.trusted_proxies.contains(hop)).unwrap_or(peer(parts))
    }

    async fn holder(&self, parts: &Parts) -> Result<Holder, Problem> {
        let header = parts.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let token =
            header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token.trim());
        let token =
            token.ok_or_else(|| self.unauthorized("This needs a token, as `Authorization: Bearer …`."))?;

        // A signed token cannot be guessed, so others' guesses do not lock its holder out.
        let mut refusal = "This token is not known.".to_owned();
        if let Some(provider) = self.oidc.as_ref()
            && token.matches('.').count() == 2
        {
            match provider.holder(&self.gate, token).await? {
                Ok(holder) => return Ok(holder),
                // An expired one is no guess, unless a configured token looks like it.
                Err(reason) if !self.gate.people.has_dotted_token() => {
                    return Err(self.unauthorized(&reason));
                }
                Err(reason) => refusal = reason,
            }
        }
        let limit = self.gate.settings().limits.failed_sign_ins;
        if self.throttle.count(self.client_address(parts), 0) >= limit {
            let detail = format!(
                "More than {limit} wrong tokens came from this address in a minute (limits.failed_sign_ins)."
            );
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, detail).with_header(RETRY_AFTER, "60"));
        }
        match self.gate.people.by_token(token) {
            Some(holder) if self.takes_tokens => Ok(holder),
            _ => {
                self.throttle.count(self.client_address(parts), 1);
                Err(self.unauthorized(&refusal))
            }
        }
    }
}

impl FromRequestParts<Arc<Web>> for Human {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, web: &Arc<Web>) -> Result<Self, Problem> {
        match web.holder(parts).await? {
            Holder::Human(human) => Ok(human),
            Holder::Agent(_) => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "This token is an agent's, or names no reviewer. It cannot review. Under single sign-on, \
                 a reviewer's token has a reviewer's role, and is from a client in `oidc.reviewer_clients`.",
            )),
        }
    }
}

impl FromRequestParts<Arc<Web>> for Agent {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, web: &Arc<Web>) -> Result<Self, Problem> {
        match web.holder(parts).await? {
            Holder::Agent(agent) => Ok(agent),
            Holder::Human(_) => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "This token is a reviewer's. An agent that held it could approve its own calls, \
                 so give it a token of its own.",
            )),
        }
    }
}

/// Gives the MCP routes their `Agent`. With no tokens configured, that is whoever is on this machine.
pub async fn require_agent(
    State(web): State<Arc<Web>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (user, (mut parts, body)) = (&web.gate.settings().user, request.into_parts());
    let agent = if web.settings.identifies_agents {
        Agent::from_request_parts(&mut parts, &web).await?
    } else if peer(&parts).is_loopback()
        && !["forwarded", "x-forwarded-for"].iter().any(|name| parts.headers.contains_key(*name))
    {
        Agent::remote("loopback", user, Some(user))
    } else {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "With no `agents` configured, this gate serves only clients on its own machine.",
        ));
    };
    parts.extensions.insert(agent);
    Ok(next.run(Request::from_parts(parts, body)).await)
}
