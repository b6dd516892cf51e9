//! Reads an action from its row. A row that is damaged still gives an action, so that it can be
//! listed, cancelled and expired, and stops no other work.

use std::time::Duration;

use super::sql::Row;
use crate::action::{Action, Agent, Call, Mask, Object, Origin, Status};
use crate::formats::time;

pub const COLUMNS: &str =
    "record, id, status, digest, agent, requester, run, tool_id, tool, created_at, due_at, kept_since";

pub fn action(row: &Row) -> Action {
    match row.json(0) {
        Ok(action) if agrees(&action, row) => action,
        _ => from_columns(row),
    }
}

fn agrees(action: &Action, row: &Row) -> bool {
    let Origin { agent, run, .. } = &action.origin;
    let requester = agent.requester.as_deref().unwrap_or_default();
    let expected = [
        action.id.as_str(),
        action.status.as_str(),
        action.digest.as_str(),
        &agent.key,
        requester,
        run,
        &action.call.tool_id(),
    ];
    // PostgreSQL's text cannot hold a NUL, so a name that has one is stored otherwise.
    (1..).zip(expected).all(|(column, text)| row.text(column) == text || text.contains('\0'))
}

fn from_columns(row: &Row) -> Action {
    let (key, tool_id, created_at) = (row.text(4), row.text(7), time::from_millis(row.int(9)));
    let agent = Agent {
        former_key: None,
        key: key.into(),
        name: "an agent".into(),
        requester: row.optional_text(5).map(str::to_owned),
    };
    let origin = Origin {
        agent,
        run: row.text(6).into(),
        process: String::new(),
        site: Default::default(),
        server: None,
        instance: None,
        is_stateful: false,
    };
    let server = tool_id.split('.').next().unwrap_or_default();
    let call = Call::mcp(server, row.text(8), Object::new());
    let mut action = Action::new("", origin, call, Mask::default(), created_at, Duration::ZERO);
    action.id = row.text(1).into();
    action.status = row.text(2).parse().unwrap_or(Status::OutcomeUnknown);
    action.digest = row.text(3).into();
    action.message = format!("{tool_id} (its stored record is damaged, and cannot be shown)");
    action.counted_as = Some(tool_id.into());
    action.expires_at = row.optional_int(10).map_or(created_at, time::from_millis);
    action.ended_at = row.optional_int(11).map(time::from_millis);
    action.is_damaged = true;
    action
}
