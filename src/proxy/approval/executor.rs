//! Runs approved calls. It starts on approval, with no agent needed.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;

use crate::action::{ActionId, Release, json};
use crate::gate::GateError;
use crate::proxy::session::client::{Client, site};
use crate::proxy::{Mode, Proxy};
use crate::upstream::{self, Handle, Rounds};

/// A stdio proxy's client comes within moments, and its upstream is better than a second one.
const CLIENT_DUE: Duration = Duration::from_secs(1);

/// How long one attempt waits for an upstream that is down. The action stays approved, and is tried again.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(30);

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub async fn run(proxy: Arc<Proxy>) {
    let (mut changes, started) = (proxy.gate.changes(), Instant::now());
    let under_way = Arc::new(Mutex::new(HashSet::<ActionId>::new()));
    let start = |release: Release| {
        if !under_way.lock().insert(release.id.clone()) {
            return;
        }
        let (proxy, under_way) = (proxy.clone(), under_way.clone());
        tokio::spawn(async move {
            let attempt = attempt(&proxy, &release, started).await;
            if let Err(error) = &attempt {
                tracing::debug!("{} must wait: {error}", release.id);
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            under_way.lock().remove(&release.id);
            // It may have been approved again meanwhile, or be worth another try.
            if !matches!(attempt, Ok(Attempt::Done | Attempt::NotHere)) {
                proxy.look_for_releases.notify_one();
            }
        });
    };
    loop {
        let known = under_way.clone();
        proxy
            .gate
            .releasable(move |id| known.lock().contains(id))
            .await
            .unwrap_or_default()
            .into_iter()
            .for_each(start);
        let heard = tokio::select! {
            change = changes.next_change(|change| change.approved) => change,
            () = proxy.look_for_releases.notified() => None,
        };
        heard.into_iter().flat_map(|change| change.own_releases).for_each(start);
        // Their claims go before the look for others.
        tokio::task::yield_now().await;
    }
}

enum Attempt {
    Done,
    /// No instance of this process has the action's definition, directory and roots.
    NotHere,
    NotClaimed,
}

/// An instance in which the call would do what it would have done when it was made, and the
/// agent's client if one is here.
async fn find_site(
    proxy: &Arc<Proxy>,
    release: &Release,
    started: Instant,
) -> Option<(Arc<Handle>, Option<Arc<Client>>)> {
    let introduced = || proxy.live_clients().into_iter().filter(|client| client.started_fleet().is_some());
    while proxy.mode == Mode::Stdio && introduced().next().is_none() && started.elapsed() < CLIENT_DUE {
        tokio::time::sleep(CLIENT_DUE / 20).await;
    }
    for client in proxy
        .desks
        .origin(&release.id)
        .into_iter()
        .chain(introduced())
        .filter(|client| client.may_release_for(&release.agent))
    {
        let upstream = client.started_fleet()?.by_alias(&release.server)?.clone();
        if client.site(&upstream).await == release.site {
            let is_agent = client.agent().await.key == release.agent;
            return Some((upstream, is_agent.then_some(client)));
        }
    }
    let server = proxy
        .pool
        .servers
        .iter()
        .find(|server| server.alias == release.server && site(&server.definition, &[]) == release.site)?;
    Some((proxy.pool.unattended(server), None))
}

async fn attempt(proxy: &Arc<Proxy>, release: &Release, started: Instant) -> Result<Attempt, GateError> {
    let Some((upstream, client)) = find_site(proxy, release, started).await else {
        return Ok(Attempt::NotHere);
    };
    let not_ready = |cause: &str| GateError::NotFound(format!("`{}` is not ready: {cause}", release.server));
    upstream.settled().await;
    let connection =
        upstream.connection(ATTEMPT_LIMIT).await.map_err(|failure| not_ready(&failure.to_string()))?;
    if !connection.is_responsive().await {
        return Ok(Attempt::NotClaimed);
    }
    if upstream.is_stale() || upstream.catalog().tool_named(&release.tool).is_none() {
        upstream.refresh(Instant::now()).await;
    }
    let tool = upstream
        .catalog()
        .tool_named(&release.tool)
        .ok_or_else(|| not_ready("it no longer lists the tool"))?;

    // Shutdown waits from here on, so that no call is claimed and then left unsent.
    let _busy = proxy.busy.token();
    if proxy.closing.is_cancelled() {
        return Ok(Attempt::NotHere);
    }
    let Some(cleared) = proxy.gate.claim(&release.id, tool.clone()).await? else {
        return Ok(Attempt::NotClaimed);
    };
    let desk = proxy.desks.of(&release.id);
    desk.open(client.as_ref());
    proxy.desks.forget_origin(&release.id);
    drop(client);
    let mut answer =
        connection.call(cleared, &tool.definition["inputSchema"], desk.clone(), Rounds::Answer).await;
    // A call that asked to be a task of 2025-11-25 gets its result in a second request.
    if let Some(task) = answer
        .as_ref()
        .ok()
        .and_then(|reply| reply.as_ref().ok())
        .filter(|result| result.get("content").is_none())
        .and_then(|result| result["task"].get("taskId"))
    {
        let result = connection
            .request("tasks/result", json::object(json!({ "taskId": task })), desk, Rounds::Answer)
            .await;
        answer = result.map_err(|failure| upstream::Failure::Lost(failure.to_string()));
    }
    let outcome = upstream::outcome(answer);
    tracing::info!(
        "{} ({}) is {}",
        release.id,
        crate::action::text::one_line(&format!("{}.{}", release.server, release.tool)),
        outcome.status()
    );
    proxy.gate.finish(&release.id, outcome).await.map(|()| Attempt::Done)
}
