//! The requests that are made of an ntfy server.

use reqwest::{RequestBuilder, StatusCode};
use url::Url;

use super::push::Push;
use crate::config::{Ntfy, NtfyTopic};
use crate::notify::{Undelivered, describe_status, post, status_of};

/// They go only to the server of the channel's `url`.
pub fn with_credentials(service: &Ntfy, url: &Url, request: RequestBuilder) -> RequestBuilder {
    if url.origin() != service.topic.server.origin() {
        return request;
    }
    let request = request.headers(service.headers.clone());
    match &service.token {
        Some(token) => request.bearer_auth(token.expose()),
        None => request,
    }
}

fn has_credentials(service: &Ntfy) -> bool {
    let server = &service.topic.server;
    service.token.is_some()
        || !service.headers.is_empty()
        || server.password().is_some()
        || server.query().is_some()
}

pub async fn publish(service: &Ntfy, push: &Push) -> Result<(), Undelivered> {
    let url = &service.topic.server;
    let fill = |request| with_credentials(service, url, request).json(&push.to_json(service));
    post((url, service.ca_file.as_deref()), fill, |status| matches!(status.as_u16(), 400 | 413))
        .await
        .map(drop)
}

/// Takes a push off the phone, where that can be done: an older server cannot, and neither can an iPhone.
pub async fn withdraw(service: &Ntfy, sequence: &str) {
    let url = service.topic.url(&format!("/{sequence}"));
    let request = |client: reqwest::Client| with_credentials(service, &url, client.delete(url.clone()));
    let _ = status_of((&url, service.ca_file.as_deref()), request).await;
}

async fn status_of_reading(service: &Ntfy, topic: &NtfyTopic) -> Result<StatusCode, String> {
    let url = topic.url("/auth");
    status_of((&url, service.ca_file.as_deref()), |client| {
        with_credentials(service, &url, client.get(url.clone()))
    })
    .await
}

fn is_unavailable(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 500..)
}

fn is_login_refused(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 403)
}

fn is_trouble(status: StatusCode) -> bool {
    is_unavailable(status) || is_login_refused(status)
}

/// Finds a server that is down or limits us, and tells it no secret.
pub async fn try_reaching(service: &Ntfy) -> Result<(), String> {
    let url = service.topic.health_url();
    let status = status_of((&url, service.ca_file.as_deref()), |client| client.get(url.clone())).await?;
    if is_unavailable(status) { Err(describe_status(status)) } else { Ok(()) }
}

pub async fn try_reading(service: &Ntfy) -> Result<(), String> {
    let status = status_of_reading(service, &service.topic).await?;
    // A token that may only publish gets 403 there, and is fine.
    if is_trouble(status) && !(status == StatusCode::FORBIDDEN && has_credentials(service)) {
        return Err(describe_status(status));
    }
    let Some(replies) = &service.replies else { return Ok(()) };
    let status = status_of_reading(service, replies).await?;
    if is_trouble(status) {
        return Err(format!("the topic of replies cannot be read: {}", describe_status(status)));
    }
    Ok(())
}

/// Finds what would keep a push or a tap from arriving, and sends neither.
pub async fn try_out(service: &Ntfy) -> Result<(), String> {
    try_reading(service).await?;
    if !buttons_may_post(service).await? {
        let remedy = "let everyone write to that, or give a `reply_token` that may";
        return Err(format!("its buttons may not post to the topic of replies: {remedy}"));
    }
    Ok(())
}

/// Posts as a button does, with a priority that does not exist. ntfy checks access first, and then refuses the post.
pub async fn buttons_may_post(service: &Ntfy) -> Result<bool, String> {
    let Some(replies) = &service.replies else { return Ok(true) };
    if !has_credentials(service) && service.reply_token.is_none() {
        return Ok(true);
    }
    let request = |client: reqwest::Client| {
        let request = client.post(replies.url_without_credentials()).header("x-priority", "none");
        match &service.reply_token {
            Some(token) => request.bearer_auth(token.expose()),
            None => request,
        }
    };
    let status = status_of((&replies.server, service.ca_file.as_deref()), request).await?;
    Ok(!is_login_refused(status))
}
