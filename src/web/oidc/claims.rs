//! What the claims of a verified token say, in the dialects of the providers.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use crate::config::Oidc;

/// A claim by its dotted path. Any part may have dots of its own, as URLs and client ids do.
fn at_path<'a>(claims: &'a Value, path: &str) -> Option<&'a Value> {
    let mut splits = path.rmatch_indices('.').map(|(dot, _)| (&path[..dot], &path[dot + 1..]));
    claims.get(path).or_else(|| splits.find_map(|(key, rest)| at_path(claims.get(key)?, rest)))
}

/// The client that the token says it was issued to.
pub fn named_client(claims: &Value) -> Option<&str> {
    ["azp", "client_id", "cid", "appid"].iter().find_map(|name| claims[name].as_str())
}

/// Dex issues access tokens in the form of ID tokens, whose one audience is their client. In another
/// provider's the audience is the gate, whoever holds it. So this takes a token that shows that
/// form, and a client that the settings list by name.
pub fn implied_client<'a>(claims: &'a Value, settings: &Oidc) -> Option<&'a str> {
    let audience = match &claims["aud"] {
        Value::Array(all) if all.len() == 1 => all[0].as_str()?,
        one => one.as_str()?,
    };
    let is_listed = settings.reviewer_clients.iter().flatten().any(|listed| listed == audience);
    (is_listed && (claims.get("at_hash").is_some() || dex_connector(claims).is_some())).then_some(audience)
}

/// Dex's `sub` is a protobuf of a user and the connector that knows them. A client has no connector.
fn dex_connector(claims: &Value) -> Option<Vec<u8>> {
    let bytes = URL_SAFE_NO_PAD.decode(claims["sub"].as_str()?).ok()?;
    let [0x0a, length, rest @ ..] = &bytes[..] else { return None };
    match rest.get(usize::from(*length)..)? {
        [] => Some(Vec::new()),
        [0x12, length, connector @ ..] if usize::from(*length) == connector.len() => Some(connector.to_vec()),
        _ => None,
    }
}

fn is_service(claims: &Value, name: &str) -> bool {
    let subject = claims["sub"].as_str().unwrap_or_default();

    name.starts_with("service-account-")
        || named_client(claims)
            .is_some_and(|client| subject == client || subject == format!("{client}@clients"))
        || claims["gty"] == "client-credentials"
        || claims["idtyp"] == "app"
        || claims.get("clientHost").is_some()
        || dex_connector(claims).is_some_and(|connector| connector.is_empty())
}

/// The person whom the claims name. A service account is nobody, whatever it is called.
pub fn username<'a>(claims: &'a Value, settings: &Oidc) -> Option<&'a str> {
    // In Okta's access tokens, `sub` is the login and `uid` what its ID tokens call `sub`.
    let login = claims
        .get("sub")
        .filter(|subject| claims["cid"].is_string() && claims.get("uid").is_some_and(|id| id != *subject));
    let name = match settings.username_claim.as_deref() {
        None | Some("preferred_username") => claims.get("preferred_username").or(login),
        Some(path) => at_path(claims, path),
    };
    Some(name?.as_str()?.trim()).filter(|name| !name.is_empty() && !is_service(claims, name))
}

/// `None` if there is no such claim.
pub fn roles(claims: &Value, settings: &Oidc) -> Option<Vec<String>> {
    match at_path(claims, settings.roles_claim.as_deref().unwrap_or("roles"))? {
        Value::Array(roles) => Some(roles.iter().filter_map(Value::as_str).map(str::to_owned).collect()),
        Value::String(roles) => Some(roles.split_whitespace().map(str::to_owned).collect()),
        _ => None,
    }
}

/// Whether other claims are about the person of an ID token. Entra's `sub` differs for each audience.
pub fn is_same_person(id_token: &Value, other: &Value) -> bool {
    [("sub", "sub"), ("sub", "uid"), ("oid", "oid")]
        .iter()
        .any(|(own, theirs)| id_token[own].is_string() && id_token[own] == other[theirs])
}
