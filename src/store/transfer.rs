//! Whole stores: a move to another engine, and a copy of a live one.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::sql::{Access, Cell, Param, Session, params, to_json};
use super::{Document, Store, StoreError, blocking, sqlite};
use crate::system::private_files;

/// Each table with its columns after `workspace`. A `#` marks a number.
const TABLES: [(&str, &str); 8] = [
    ("workspaces", "#head_seq, head_mac"),
    (
        "actions",
        "id, #seq, status, digest, agent, requester, run, tool_id, tool, fingerprint, \
         idempotency_key, #created_at, #due_at, #kept_since, record",
    ),
    ("outcomes", "action_id, outcome"),
    ("audit_events", "#seq, action_id, body, mac"),
    ("documents", "kind, id, #expires_at, body"),
    ("outbox", "channel, action_id, #seq, topic, #attempts, #due_at, sender"),
    ("tallies", "#day, subject, measure, #amount"),
    ("edits", "fingerprint, action_id, #seq"),
];

const BATCH: i64 = 200;

/// Marks a store that has moved. Served beside its copy, it could run one approval twice.
#[derive(Serialize, Deserialize)]
struct Moved {}

/// Marks a backup, or a second copy. An approval in it may have been used since, so it must be given again.
#[derive(Serialize, Deserialize)]
pub struct Restored {}

impl Document for Moved {
    const KIND: &'static str = "moved";

    fn id(&self) -> String {
        String::new()
    }
}

impl Document for Restored {
    const KIND: &'static str = "restored";

    fn id(&self) -> String {
        String::new()
    }
}

const MARK: &str = "INSERT INTO documents (workspace, kind, id, body) \
    SELECT workspace, ?1, '', ?2 FROM workspaces WHERE true ON CONFLICT DO NOTHING";

impl Store {
    pub async fn ensure_not_moved(&self) -> Result<(), StoreError> {
        match self.read(|tx| tx.document::<Moved>("")).await? {
            Some(_) => Err(StoreError::Refused(
                "this store was moved to PostgreSQL by `countersign migrate`. Set `database` to that URL"
                    .into(),
            )),
            None => Ok(()),
        }
    }

    /// Moves this workspace from SQLite into `target`, in one transaction there, and returns how
    /// many rows that was. The file stays as it is, but for a mark that keeps it from being served.
    pub async fn move_to(&self, target: &Store) -> Result<u64, StoreError> {
        let (source, target, workspace) =
            (self.opener.engine.clone(), target.opener.engine.clone(), self.opener.workspace.clone());
        blocking(move || {
            let mut from = source.begin(Access::Write)?;
            if !from.living_processes()?.is_empty() {
                let message = "a Countersign process still uses this store. Stop it first";
                return Err(StoreError::Refused(message.into()));
            }
            let mut to = target.begin(Access::Write)?;
            let has_events = "SELECT seq FROM audit_events WHERE workspace = ?1 LIMIT 1";
            if !to.query(has_events, params![&*workspace])?.is_empty() {
                return Err(StoreError::Refused(format!(
                    "the target already holds the workspace `{workspace}`, and is left as it is"
                )));
            }
            let rows = TABLES
                .iter()
                .map(|(table, columns)| copy(&mut *from, &mut *to, &workspace, table, columns))
                .sum::<Result<u64, _>>()?;
            to.settle()?;
            // An earlier copy may have run its approvals since.
            let has_moved = "SELECT id FROM documents WHERE workspace = ?1 AND kind = ?2";
            let is_repeat = !from.query(has_moved, params![&*workspace, Moved::KIND])?.is_empty();
            // The source is retired first: if the target then fails to commit, the move can be repeated.
            let mark = "INSERT INTO documents (workspace, kind, id, body) \
                        VALUES (?1, ?2, '', ?3) ON CONFLICT DO NOTHING";
            from.execute(mark, params![&*workspace, Moved::KIND, &to_json(&Moved {})?])?;
            from.commit(None)?;
            let unmark = "DELETE FROM documents WHERE workspace = ?1 AND kind = ?2";
            to.execute(unmark, params![&*workspace, Moved::KIND])?;
            if is_repeat {
                to.execute(mark, params![&*workspace, Restored::KIND, &to_json(&Restored {})?])?;
            }
            to.commit(None)?;
            Ok(rows)
        })
        .await?
    }

    /// Copies the SQLite file at `source`, which may be in use, to a new private file.
    pub async fn back_up(source: &Path, target: &Path) -> Result<(), StoreError> {
        let (source, target) = (source.to_owned(), std::path::absolute(target)?);
        blocking(move || {
            let failed = |cause: &dyn std::fmt::Display| {
                StoreError::Refused(format!("cannot write {}: {cause}", target.display()))
            };
            let folder = target.parent().unwrap_or(&target);
            let draft =
                private_files::draft_in(folder).map_err(|error| failed(&error.kind()))?.into_temp_path();
            sqlite::connect(&source)?.execute("VACUUM INTO ?1", [draft.to_string_lossy()])?;
            sqlite::connect(&draft)?.execute(MARK, [Restored::KIND, &to_json(&Restored {})?])?;
            private_files::open(&draft)?.sync_all()?;
            draft.persist_noclobber(&target).map_err(|error| failed(&error.error))
        })
        .await?
    }
}

fn copy(
    from: &mut dyn Session,
    to: &mut dyn Session,
    workspace: &str,
    table: &str,
    columns: &str,
) -> Result<u64, StoreError> {
    let names = columns.replace('#', "");
    let is_number: Vec<_> = columns.split(", ").map(|column| column.starts_with('#')).collect();
    let places: Vec<_> = (1..=is_number.len() + 1).map(|number| format!("?{number}")).collect();
    let select = format!(
        "SELECT rowid, {names} FROM {table} WHERE +workspace = ?1 AND rowid > ?2 ORDER BY rowid LIMIT {BATCH}"
    );
    let insert = format!("INSERT INTO {table} (workspace, {names}) VALUES ({})", places.join(", "));
    to.execute(&format!("DELETE FROM {table} WHERE workspace = ?1"), params![workspace])?;
    let (mut last, mut copied) = (i64::MIN, 0);
    loop {
        let rows = from.query(&select, params![workspace, last])?;
        let Some(end) = rows.last() else { return Ok(copied) };
        last = end.int(0);
        for row in &rows {
            let cells = row.0[1..].iter().zip(&is_number).map(|(cell, is_number)| match cell {
                Cell::Int(number) => Param::Int(*number),
                Cell::Text(_) if *is_number => Param::Int(None),
                Cell::Text(text) => Param::Text(text.as_deref()),
            });
            to.send(&insert, &[workspace.into()].into_iter().chain(cells).collect::<Vec<_>>(), None)?;
            copied += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::sql::MIGRATIONS;

    #[test]
    fn a_move_takes_every_column_of_every_table() {
        let connection = rusqlite::Connection::open_in_memory().unwrap();
        connection.execute_batch(&MIGRATIONS.join("\n")).unwrap();
        let sql =
            "SELECT t.name, group_concat(iif(c.type = 'BIGINT', '#', '') || c.name, ', ' ORDER BY c.cid)
             FROM sqlite_schema t, pragma_table_info(t.name) c
             WHERE t.type = 'table' AND c.name != 'workspace' GROUP BY t.name ORDER BY t.rowid";
        let mut statement = connection.prepare(sql).unwrap();
        let found: Vec<(String, String)> = statement
            .query_map([], |row| Ok((row.get(0)?, row.get(1)?)))
            .unwrap()
            .map(Result::unwrap)
            .collect();
        assert_eq!(found, TABLES.map(|(table, columns)| (table.to_owned(), columns.to_owned())));
    }
}
