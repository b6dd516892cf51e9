//! Actions and their outcomes.

use jiff::Timestamp;

use super::rows;
use super::sql::{Param, params, to_stored};
use super::{CallMark, Document, Restored, StoreError, Tx, needs_restart};
use crate::action::{Action, ActionId, AgentKey, Digest, Kind, Outcome, Release, RunId, Status};

/// Which actions to list. Every field that is set must match.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub status: Option<Status>,
    /// A tool's name, or its id.
    pub tool: Option<String>,
    pub agent: Option<AgentKey>,
    /// Only the agents whose keys start like this.
    pub agent_source: Option<String>,
    pub requester: Option<String>,
    pub run: Option<RunId>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub skip: u64,
    pub take: u64,
    pub oldest_first: bool,
}

impl Page {
    pub fn newest(take: u64) -> Self {
        Self { skip: 0, take, oldest_first: false }
    }

    pub fn oldest(take: u64) -> Self {
        Self { skip: 0, take, oldest_first: true }
    }
}

impl Filter {
    pub fn status(status: Status) -> Self {
        Self { status: Some(status), ..Self::default() }
    }

    fn to_sql(&self) -> (String, Vec<Param<'_>>) {
        let tests = [
            ("status = ?", self.status.map(|status| status.as_str().into())),
            ("(tool = ? OR tool_id = ?)", self.tool.as_ref().map(Param::from)),
            ("agent = ?", self.agent.as_ref().map(|agent| agent.as_str().into())),
            ("agent LIKE ? || ':%'", self.agent_source.as_ref().map(Param::from)),
            ("requester = ?", self.requester.as_ref().map(Param::from)),
            ("run = ?", self.run.as_ref().map(|run| run.as_str().into())),
            ("created_at >= ?", self.since.map(Param::from)),
            ("created_at < ?", self.until.map(Param::from)),
        ];
        let mut sql = String::from("FROM actions WHERE workspace = ?1");
        let mut params = Vec::new();
        for (test, param) in tests.into_iter().filter_map(|(test, param)| Some((test, param?))) {
            params.push(param);
            sql += &format!(" AND {}", test.replace('?', &format!("?{}", params.len() + 1)));
        }
        (sql, params)
    }
}

/// The proof that a transaction has claimed an action. A write hands out its result only once it has committed.
#[must_use]
pub struct Claim(());

impl Tx<'_> {
    fn actions_from(&mut self, from: &str, params: &[Param<'_>]) -> Result<Vec<Action>, StoreError> {
        let rows = self.query(&format!("SELECT {} {from}", rows::COLUMNS), params)?;
        Ok(rows.iter().map(rows::action).collect())
    }

    fn action_where(&mut self, test: &str, params: &[Param<'_>]) -> Result<Option<Action>, StoreError> {
        Ok(self.actions_from(&format!("FROM actions WHERE workspace = ?1 AND {test} LIMIT 1"), params)?.pop())
    }

    pub fn action(&mut self, id: &ActionId) -> Result<Option<Action>, StoreError> {
        self.action_where("id = ?2", params![id.as_str()])
    }

    pub fn status_of(&mut self, id: &ActionId) -> Result<Option<Status>, StoreError> {
        let row =
            self.first("SELECT status FROM actions WHERE workspace = ?1 AND id = ?2", params![id.as_str()])?;
        Ok(row.and_then(|row| row.text(0).parse().ok()))
    }

    pub fn actions(&mut self, filter: &Filter, page: Page) -> Result<Vec<Action>, StoreError> {
        let (from, mut params) = filter.to_sql();
        let (next, order) = (params.len() + 2, if page.oldest_first { "ASC" } else { "DESC" });
        params.extend(params![page.take, page.skip]);
        self.actions_from(&format!("{from} ORDER BY seq {order} LIMIT ?{next} OFFSET ?{}", next + 1), &params)
    }

    pub fn action_ids(&mut self, filter: &Filter) -> Result<Vec<ActionId>, StoreError> {
        let (from, params) = filter.to_sql();
        Ok(self
            .query(&format!("SELECT id {from} ORDER BY seq"), &params)?
            .iter()
            .map(|row| row.text(0).into())
            .collect())
    }

    pub fn count_actions(&mut self, filter: &Filter) -> Result<u64, StoreError> {
        match filter {
            Filter {
                status: status @ (None | Some(Status::AwaitingApproval)),
                tool: None,
                agent: None,
                agent_source: None,
                requester: None,
                run: None,
                since: None,
                until: None,
            } => {
                let figures = self.totals()?;
                Ok(if status.is_some() { figures.waiting } else { figures.requested })
            }
            _ => {
                let (from, params) = filter.to_sql();
                Ok(self.first(&format!("SELECT COUNT(*) {from}"), &params)?.map_or(0, |row| row.count(0)))
            }
        }
    }

    pub fn action_with_key(&mut self, agent: &AgentKey, key: &Digest) -> Result<Option<Action>, StoreError> {
        self.action_where("idempotency_key = ?2 AND agent = ?3", params![key.as_str(), agent.as_str()])
    }

    /// Unsent actions whose time is up.
    pub fn overdue(&mut self, most: u64) -> Result<Vec<Action>, StoreError> {
        self.actions_from(
            "FROM actions WHERE workspace = ?1 AND due_at <= ?2 ORDER BY due_at LIMIT ?3",
            params![self.now, most],
        )
    }

    pub fn count_due_by(&mut self, moment: Timestamp) -> Result<u64, StoreError> {
        let sql = "SELECT COUNT(*) FROM actions WHERE workspace = ?1 AND due_at <= ?2";
        Ok(self.first(sql, params![moment])?.map_or(0, |row| row.count(0)))
    }

    /// Finished actions that still have their content, and ended before `moment`.
    pub fn unpurged_ended_before(&mut self, moment: Timestamp, most: u64) -> Result<Vec<Action>, StoreError> {
        self.actions_from(
            "FROM actions WHERE workspace = ?1 AND kept_since < ?2 ORDER BY kept_since LIMIT ?3",
            params![moment, most],
        )
    }

    /// Stores a new, waiting action. Its first audit event must follow in this transaction.
    pub fn insert(&mut self, action: &Action) -> Result<(), StoreError> {
        let (origin, record, tool_id) = (&action.origin, to_stored(action)?, action.call.tool_id());
        self.send(
            "INSERT INTO actions (workspace, id, seq, status, digest, agent, requester, run, tool_id, tool,
                                  fingerprint, idempotency_key, created_at, due_at, record)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15)",
            params![
                action.id.as_str(),
                self.head.seq + 1,
                action.status.as_str(),
                action.digest.as_str(),
                origin.agent.key.as_str(),
                origin.agent.requester.as_deref(),
                origin.run.as_str(),
                tool_id.as_str(),
                &action.call.tool,
                action.fingerprint.as_str(),
                action.idempotency_key.as_ref().map(Digest::as_str),
                action.created_at,
                action.expires_at,
                &record,
            ],
        )?;
        self.change.touch(&action.id);
        self.change.calls.push(CallMark::new(&tool_id, &action.fingerprint));
        self.tally_new(action)
    }

    /// Has every process look for calls that it is to carry out, or to preview.
    pub fn wake_every_executor(&mut self) {
        self.change.wakes_all = true;
    }

    /// Tells the process that is to carry out an approved call: the one that holds it, for as long as that lives.
    fn wake_executor(&mut self, action: &Action) -> Result<(), StoreError> {
        let holder = &action.origin.process;
        if *holder == self.process {
            self.change.own_releases.push(Release::of(action));
        } else if self.living_processes()?.contains(holder) {
            self.change.wake(holder, &action.id);
        } else {
            self.wake_every_executor();
        }
        Ok(())
    }

    /// Stores changes other than to the status.
    pub fn save(&mut self, action: &Action) -> Result<(), StoreError> {
        self.update(action, action.status)
    }

    /// Moves to any status but `executing`, which only [`Tx::claim`] reaches.
    pub fn advance(&mut self, action: &mut Action, next: Status) -> Result<(), StoreError> {
        let from = action.status;
        if next == Status::Executing || !from.may_become(next) {
            return Err(StoreError::Refused(format!("{} cannot go from {from} to {next}", action.id)));
        }
        action.status = next;
        action.obstacle = None;
        action.ended_at = next.is_final().then_some(self.now);
        if next == Status::Approved && action.call.kind == Kind::McpTool {
            self.wake_executor(action)?;
        }
        self.update(action, from)?;
        self.tally_move(action, from)
    }

    /// The one change from `approved` to `executing`. It succeeds once, for the revision that was
    /// approved, before its expiry, for a process that still holds its lease, and not in a backup.
    pub fn claim(&mut self, action: &mut Action) -> Result<Option<Claim>, StoreError> {
        if !self.session.holds_lease(&self.process)? {
            return Err(StoreError::Unavailable("this process's lease has lapsed".into()));
        }
        let mut claimed = action.clone();
        claimed.status = Status::Executing;
        claimed.obstacle = None;
        claimed.owner = Some(self.process.clone());
        claimed.started_at = Some(self.now);
        let is_claimed = self.execute(
            "UPDATE actions SET status = 'executing', due_at = NULL, record = ?5 \
             WHERE workspace = ?1 AND id = ?2 AND status = 'approved' AND digest = ?3 AND due_at > ?4 \
             AND NOT EXISTS (SELECT 1 FROM documents WHERE workspace = ?1 AND kind = ?6)",
            params![
                action.id.as_str(),
                action.digest.as_str(),
                self.now,
                &to_stored(&claimed)?,
                Restored::KIND
            ],
        )? == 1;
        if !is_claimed {
            // A process settles a backup when it starts, so this one was put in place since.
            if self.document::<Restored>("")?.is_some() {
                return Err(needs_restart("a backup was restored"));
            }
            return Ok(None);
        }
        *action = claimed;
        self.change.touch(&action.id);
        self.change.own_releases.retain(|release| release.id != action.id);
        Ok(Some(Claim(())))
    }

    /// The claim that this process has committed on an action. It is only for a caller that lost the answer to that
    /// commit, and so has not sent the call.
    pub fn recover_claim(&self, action: &Action) -> Option<Claim> {
        let is_ours = action.status == Status::Executing && action.owner.as_ref() == Some(&self.process);
        is_ours.then_some(Claim(()))
    }

    fn update(&mut self, action: &Action, from: Status) -> Result<(), StoreError> {
        // A damaged record stays as it is, for whoever looks into it, until retention removes it.
        let record = if action.is_damaged && !action.purged { None } else { Some(to_stored(action)?) };
        // SQLite rewrites the index of every column that is named, changed or not.
        let (fingerprint, last) = if action.purged { (", fingerprint = ?9", 8) } else { ("", 7) };
        let values = params![
            action.id.as_str(),
            from.as_str(),
            action.status.as_str(),
            action.digest.as_str(),
            action.status.is_unsent().then_some(action.expires_at),
            if action.purged { None } else { action.ended_at },
            record.as_deref(),
            action.fingerprint.as_str()
        ];
        let sql = format!(
            "UPDATE actions SET status = ?4, digest = ?5, due_at = ?6, kept_since = ?7,
                record = COALESCE(?8, record){fingerprint}
             WHERE workspace = ?1 AND id = ?2 AND status = ?3"
        );
        self.change.touch(&action.id);
        self.send_change(&sql, &values[..last], format!("{} is no longer {from}", action.id))
    }

    pub fn outcome(&mut self, id: &ActionId) -> Result<Option<Outcome>, StoreError> {
        let row = self.first(
            "SELECT outcome FROM outcomes WHERE workspace = ?1 AND action_id = ?2",
            params![id.as_str()],
        )?;
        row.map(|row| row.json(0)).transpose()
    }

    pub fn set_outcome(&mut self, id: &ActionId, outcome: Option<&Outcome>) -> Result<(), StoreError> {
        match outcome {
            None => self
                .send("DELETE FROM outcomes WHERE workspace = ?1 AND action_id = ?2", params![id.as_str()]),
            Some(outcome) => self.send(
                "INSERT INTO outcomes (workspace, action_id, outcome) VALUES (?1, ?2, ?3)
                 ON CONFLICT (workspace, action_id) DO UPDATE SET outcome = excluded.outcome",
                params![id.as_str(), &to_stored(outcome)?],
            ),
        }
    }
}
