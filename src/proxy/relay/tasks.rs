//! An upstream's own tasks. Each is known only to the client that started it.

use std::sync::Arc;

use serde_json::{Value, json};

use super::clients::Relay;
use crate::upstream::Handle;
use crate::wire::Reply;

/// A client's oldest tasks are forgotten beyond this many.
const MOST_REMEMBERED: usize = 10_000;

/// Remembers the task that a call's result has started, if it has.
pub(super) fn note(relay: &Relay, upstream: &Handle, result: &Value) {
    let task = if result["resultType"] == "task" { result } else { &result["task"] };
    if let Some(id) = task["taskId"].as_str() {
        let mut tasks = relay.tasks.lock();
        tasks.insert(id.to_owned(), upstream.server.alias.clone());
        if tasks.len() > MOST_REMEMBERED {
            tasks.shift_remove_index(0);
        }
    }
}

/// The upstream that runs a task.
pub fn owner<'a>(relay: &'a Arc<Relay>, task: &str) -> Option<&'a Arc<Handle>> {
    let alias = relay.tasks.lock().get(task).cloned()?;
    relay.upstreams().by_alias(&alias)
}

/// `tasks/list`. Held calls are listed by `list_actions` instead.
pub async fn list(relay: &Arc<Relay>) -> Reply {
    let mut tasks = Vec::new();
    for (_, connection) in relay.upstreams().offering("tasks") {
        tasks.extend(connection.list_all("tasks/list", "tasks").await.unwrap_or_default().0);
    }
    tasks.retain(|task| relay.tasks.lock().contains_key(task["taskId"].as_str().unwrap_or_default()));
    Ok(json!({ "tasks": tasks }))
}
