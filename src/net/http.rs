//! The HTTP client, its errors in plain words, and answers read in bounded memory.

use std::path::Path;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, RETRY_AFTER};
use http::{HeaderMap, HeaderValue};
use reqwest::{Client, ClientBuilder, Response};
use url::Url;

use super::tls::{self, Trust};
use crate::config::{Size, is_loopback};
use crate::formats::time;

/// For answers other than MCP messages.
const SMALL_ANSWER: Size = Size(1 << 20);

const PROXY_VARIABLES: [&str; 6] =
    ["HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"];

/// A client that never repeats a request or follows a redirect by itself.
pub fn client(url: &Url, ca_file: Option<&Path>) -> Result<Client, String> {
    builder(url, ca_file)?.build().map_err(describe)
}

pub fn builder(url: &Url, ca_file: Option<&Path>) -> Result<ClientBuilder, String> {
    let mut named =
        ca_file.map_or(Ok(Vec::new()), tls::read_certificates).map_err(|cause| cause + " (`ca_file`)")?;
    // What the user has told clients on Node to trust. Node too goes on if it cannot be read.
    if let Some(file) = std::env::var_os("NODE_EXTRA_CA_CERTS") {
        named.extend(tls::read_certificates(file.as_ref()).unwrap_or_default());
    }
    let builder = Client::builder()
        .tls_backend_preconfigured(Trust { named, has_system: true, checks_host: true }.client_config(None)?)
        .user_agent(concat!("countersign/", env!("CARGO_PKG_VERSION")))
        // Compression can hold a stream's events back. What comes compressed anyway is read.
        .default_headers(HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("identity"))]))
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .connect_timeout(Duration::from_secs(10))
        // Shorter than Node's 5 s, so that no call is put on a connection just as it closes.
        .pool_idle_timeout(Duration::from_secs(3));
    Ok(if is_loopback(url) { builder.no_proxy() } else { builder })
}

/// The variable that may send requests for this URL through a proxy.
pub fn proxy_variable(url: &Url) -> Option<&'static str> {
    let is_set = |name: &&str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    if is_loopback(url) { None } else { PROXY_VARIABLES.into_iter().find(is_set) }
}

/// The cause of an error and its remedy, without the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    let proxy = error.url().and_then(proxy_variable);
    let error = error.without_url();
    tls::explain(&error, "`ca_file`").unwrap_or_else(|| {
        let cause = super::causes(&error).last().map(ToString::to_string).unwrap_or_default();
        match proxy {
            _ if !error.is_connect() => cause,
            Some(name) => format!("{cause}: check its URL, and the proxy in {name} or NO_PROXY"),
            None => format!("{cause}: check its URL, and that it is running"),
        }
    })
}

/// The whole body, or `None` if it is over `limit` once it is decompressed.
pub async fn body(response: &mut Response, limit: Size) -> Result<Option<Vec<u8>>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if body.len() + chunk.len() > limit.0 {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}

pub async fn small_body(response: &mut Response) -> Result<Vec<u8>, String> {
    body(response, SMALL_ANSWER).await?.ok_or_else(|| format!("its answer is larger than {SMALL_ANSWER}"))
}

/// The pause that `Retry-After` asks for, in seconds or by a date.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let by_date = || {
        let moment = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
        Some(time::between(jiff::Timestamp::now(), moment))
    };
    text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).or_else(by_date)
}
