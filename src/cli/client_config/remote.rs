//! A wrapped entry for a remote server starts the gate, and hands it the server's address in variables. The
//! client expands those as it did the URL and the headers, and no secret is on a command line.

use std::collections::BTreeMap;

use indexmap::IndexSet;
use serde_json::Value;

use super::entry::{Entry, connection_part};
use super::variables::{Expansion, references};
use crate::action::Object;
use crate::clients::Variables;
use crate::clients::keys::{TYPE_KEYS, URL_KEYS, steers_only_the_client};
use crate::config::{Config, Deferred, Diagnostic, Remote, ServerEntry, Transport, header_map};
use crate::formats::json;

const URL: &str = "COUNTERSIGN_URL";
const TRANSPORT: &str = "COUNTERSIGN_TRANSPORT";
/// With a number after it: `Name: value`.
const HEADER: &str = "COUNTERSIGN_HEADER_";
/// With a number after it: `Name: VARIABLE`. The header is left out if that variable is empty.
const HEADER_FROM: &str = "COUNTERSIGN_HEADER_FROM_";
/// Names the variable that holds a bearer token.
const BEARER_FROM: &str = "COUNTERSIGN_BEARER_FROM";
const CLIENT_ID: &str = "COUNTERSIGN_OAUTH_CLIENT_ID";
const CLIENT_SECRET: &str = "COUNTERSIGN_OAUTH_CLIENT_SECRET";
const SCOPES: &str = "COUNTERSIGN_OAUTH_SCOPES";
const CALLBACK_PORT: &str = "COUNTERSIGN_OAUTH_CALLBACK_PORT";
const REDIRECT_URI: &str = "COUNTERSIGN_OAUTH_REDIRECT_URI";

/// The client went by these when it made the connection itself.
const NETWORK_VARIABLES: [&str; 7] = [
    "HTTPS_PROXY",
    "HTTP_PROXY",
    "ALL_PROXY",
    "NO_PROXY",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "NODE_EXTRA_CA_CERTS",
];

/// What a remote entry's connection becomes.
#[derive(Default)]
pub struct Handover {
    pub variables: Object,
    /// The user's variables that the client must pass on.
    pub passed_on: IndexSet<String>,
}

impl Handover {
    /// An error says what cannot be carried over.
    pub fn of(entry: &Entry, url: &str) -> Result<Self, String> {
        let (part, mut handover) = (connection_part(entry.value()), Self::default());
        handover.set(URL, url);
        if entry.client().setup.needs_remote_type && part.get("type").is_none() {
            return Err(format!("{} skips an entry that has a `url` and no `type`", entry.client().title));
        }
        for (key, value) in part.as_object().into_iter().flatten() {
            handover.take(key, value)?;
        }
        if let Some(uri) = entry.client().setup.oauth_redirect
            && handover.variables.contains_key(CLIENT_ID)
        {
            handover.variables.entry(REDIRECT_URI).or_insert(uri.into());
        }
        if entry.client().setup.filters_environment {
            let in_use = NETWORK_VARIABLES.iter().flat_map(|name| [name.to_string(), name.to_lowercase()]);
            handover.passed_on.extend(in_use.filter(|name| std::env::var_os(name).is_some()));
        }
        handover.ensure_same_expansion(entry, url).map(|()| handover)
    }

    fn set(&mut self, name: &str, value: impl Into<String>) {
        self.variables.insert(name.to_owned(), value.into().into());
    }

    fn take(&mut self, key: &str, value: &Value) -> Result<(), String> {
        let text = json::plain(value);
        match (key, value) {
            _ if value.is_null() || ["", "[]", "{}"].contains(&text.as_str()) => {}
            _ if URL_KEYS.contains(&key) || steers_only_the_client(key) => {}
            _ if TYPE_KEYS.contains(&key) => match text.to_lowercase().replace(['-', '_'], "").as_str() {
                "sse" => self.set(TRANSPORT, "sse"),
                "http" | "streamablehttp" | "remote" => {}
                _ => return Err(format!("the gate does not speak the transport `{text}`")),
            },
            ("headers" | "http_headers", Value::Object(headers)) => self.take_headers(HEADER, headers),
            ("env_http_headers", Value::Object(headers)) => {
                self.take_headers(HEADER_FROM, headers);
                self.passed_on.extend(headers.values().map(json::plain));
            }
            ("bearer_token_env_var", Value::String(_)) => {
                self.set(BEARER_FROM, &text);
                self.passed_on.insert(text);
            }
            ("oauth" | "auth", Value::Object(fields)) => {
                for (field, value) in fields.iter().filter(|(field, _)| *field != "enabled") {
                    self.take_oauth(field, value)
                        .ok_or_else(|| format!("the gate has nothing like `{key}.{field}`"))?;
                }
            }
            ("oauth", Value::Bool(_)) => {}
            ("auth", _) if text == "oauth" => {}
            _ => {
                self.take_oauth(key, value).ok_or_else(|| format!("the gate has nothing like its `{key}`"))?
            }
        }
        Ok(())
    }

    fn take_headers(&mut self, prefix: &str, headers: &Object) {
        for (number, (name, value)) in (1..).zip(headers) {
            self.set(&format!("{prefix}{number}"), format!("{name}: {}", json::plain(value)));
        }
    }

    fn take_oauth(&mut self, key: &str, value: &Value) -> Option<()> {
        let name = match key.to_lowercase().replace('_', "").trim_start_matches("oauth") {
            "clientid" => CLIENT_ID,
            "clientsecret" => CLIENT_SECRET,
            "scope" | "scopes" => SCOPES,
            "callbackport" => CALLBACK_PORT,
            "redirecturi" => REDIRECT_URI,
            _ => return None,
        };
        let items = json::items(value);
        self.set(name, items.iter().map(json::plain).collect::<Vec<_>>().join(" "));
        Some(())
    }

    /// Some clients read a reference in `env` otherwise than in a URL or a header.
    fn ensure_same_expansion(&self, entry: &Entry, url: &str) -> Result<(), String> {
        let (client, setup) = (entry.client().title, &entry.client().setup);
        for text in self.variables.values().filter_map(Value::as_str) {
            let is_kept = |name: &&str| {
                setup.kept_from_remotes.iter().any(|prefix| name.to_uppercase().starts_with(prefix))
            };
            if let Some(name) = references(setup.variables, text).into_iter().find(is_kept) {
                return Err(format!(
                    "{client} may keep ${name} from a remote server, and would not from the gate"
                ));
            }
            if setup.variables == Variables::Braced && text.contains(":-${") {
                return Err(format!("{client} expands a reference within a default only in a header"));
            }
        }
        let mut expansion = Expansion::of(entry);
        if setup.variables == Variables::BracedOrBareTwice && expansion.text(url).contains('$') {
            return Err(format!("{client} would read the `$` in its URL differently in a variable"));
        }
        Ok(())
    }
}

fn variables_of(entry: &Value) -> &Value {
    let part = connection_part(entry);
    part.get("environment").unwrap_or(&part["env"])
}

pub fn wrapped_url(entry: &Value) -> Option<&str> {
    variables_of(entry)[URL].as_str()
}

impl Entry {
    pub fn wrapped_url(&self) -> Option<String> {
        wrapped_url(self.value()).map(str::to_owned)
    }
}

/// Gives `connection` the URL and the headers that the wrapped entry has now.
pub fn take_back(wrapped: &Value, connection: &mut Object, is_toml: bool) {
    let variables = variables_of(wrapped);
    if let Some((key, url)) =
        URL_KEYS.into_iter().find(|key| connection.contains_key(*key)).zip(variables.get(URL))
    {
        connection[key] = url.clone();
    }
    if let Some(name) = variables.get(BEARER_FROM) {
        connection.insert("bearer_token_env_var".into(), name.clone());
    }
    for (prefix, key) in
        [(HEADER, if is_toml { "http_headers" } else { "headers" }), (HEADER_FROM, "env_http_headers")]
    {
        let lines =
            (1..).map_while(|number| variables[format!("{prefix}{number}")].as_str()?.split_once(':'));
        let headers: Object =
            lines.map(|(name, value)| (name.to_owned(), value.trim_start().into())).collect();
        if !headers.is_empty() || connection.contains_key(key) {
            connection.insert(key.into(), headers.into());
        }
    }
}

/// The server that these variables describe. What they say of OAuth replaces that in `entry`.
pub fn read(
    config: &Config,
    alias: &str,
    entry: &mut ServerEntry,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<Remote, Diagnostic> {
    let value = |name: &str| Some(Deferred::verbatim(&variable(name)?, name));
    let filled = |name: &str| variable(name).filter(|value| !value.is_empty());
    let unset =
        |name: &str| Diagnostic::new("", format!("the variable {name}, which `{alias}` needs, is not set"));
    let numbered = |prefix: &'static str| {
        let lines = (1..).map(move |number| format!("{prefix}{number}"));
        lines.map_while(|name| Some((variable(&name)?, name)))
    };
    let mut headers = BTreeMap::new();
    let mut set = |name: &str, value: &str, place: &str| {
        headers.insert(name.trim().to_lowercase(), Deferred::verbatim(value, place));
    };
    for (line, place) in numbered(HEADER).chain(numbered(HEADER_FROM)) {
        let (name, rest) =
            line.split_once(':').ok_or_else(|| Diagnostic::new(&place, "expected `Name: value`"))?;
        let value = if place.starts_with(HEADER_FROM) { filled(rest.trim()) } else { Some(rest.to_owned()) };
        if let Some(value) = value {
            set(name, &value, &place);
        }
    }
    if let Some(name) = variable(BEARER_FROM) {
        set("Authorization", &format!("Bearer {}", filled(&name).ok_or_else(|| unset(&name))?), &name);
    }
    let url = value(URL).ok_or_else(|| unset(URL))?.url()?;
    let transport = variable(TRANSPORT).is_some_and(|name| name == "sse").then_some(Transport::Sse);
    let oauth = entry.oauth.get_or_insert_default();
    if let Some(id) = value(CLIENT_ID) {
        (oauth.client_id, oauth.client_secret) = (Some(id), value(CLIENT_SECRET));
    }
    if let Some(scopes) = variable(SCOPES) {
        oauth.scopes = scopes.split_whitespace().map(str::to_owned).collect();
    }
    oauth.callback_port = variable(CALLBACK_PORT).and_then(|port| port.parse().ok()).or(oauth.callback_port);
    oauth.redirect_uri = value(REDIRECT_URI).or(oauth.redirect_uri.take());
    let ca_file = config.optional_path(&entry.ca_file)?;
    Ok(Remote::new(alias, url, header_map(&headers)?, transport, ca_file, &config.state_dir))
}
