//! A transaction, on either engine. The other files of this folder give it its operations.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use jiff::Timestamp;

use super::sql::{Access, Engine, Param, Row, Session, params};
use super::tallies::Unwritten;
use super::{Change, StoreError};
use crate::action::{Head, Keyring};
use crate::formats::time;

/// Begins the transactions of one workspace.
pub struct Opener {
    pub engine: Arc<dyn Engine>,
    pub workspace: Arc<str>,
    /// Milliseconds added to the clock, so that tests can move it.
    pub skew: AtomicI64,
}

/// A transaction in progress.
pub struct Tx<'a> {
    pub(super) session: Box<dyn Session + 'a>,
    opener: &'a Opener,
    access: Access,
    pub(super) keys: Option<Arc<Keyring>>,
    /// The number of the latest event when a writer got its lock.
    pub(super) first_seq: u64,
    pub(super) head: Head,
    pub(super) change: Change,
    pub(super) tallies: Unwritten,
    /// The answers to queries for documents, until one is changed. Writes that share a transaction ask much the same.
    pub(super) known_documents: HashMap<String, Rc<[Row]>>,
    /// Why it must not commit: a failed write could not be undone.
    fault: Option<StoreError>,
    /// By the store's clock, once every earlier writer had finished.
    pub now: Timestamp,
    /// This process, as `living_processes` names it.
    pub process: String,
}

/// What a transaction kept in memory when one of its writes began.
#[must_use]
pub(super) struct Savepoint {
    name: &'static str,
    head: Head,
    change: Change,
    tallies: Unwritten,
}

impl Opener {
    pub fn skewed(&self, moment: Timestamp) -> Timestamp {
        time::from_millis(moment.as_millisecond() + self.skew.load(Ordering::Relaxed))
    }

    pub fn begin(&self, access: Access) -> Result<Tx<'_>, StoreError> {
        let mut session = self.engine.begin(access)?;
        let head = match access {
            Access::Write => session.locked_head(&self.workspace)?,
            Access::Read => Head::default(),
        };
        Ok(Tx {
            now: self.skewed(session.now()),
            session,
            opener: self,
            access,
            keys: None,
            first_seq: head.seq,
            head,
            change: Change::default(),
            tallies: Unwritten::default(),
            known_documents: HashMap::new(),
            fault: None,
            process: self.engine.process(),
        })
    }
}

/// Statements. Each gets the workspace as `?1`.
impl<'a> Tx<'a> {
    fn with_workspace<'p>(&self, params: &[Param<'p>]) -> Vec<Param<'p>>
    where
        'a: 'p,
    {
        [params![&*self.opener.workspace], params].concat()
    }

    /// Returns how many rows it changed.
    pub(super) fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64, StoreError> {
        self.session.execute(sql, &self.with_workspace(params))
    }

    /// For a statement that nothing waits for. If it fails, that may show only in a later one, or at the write's end.
    pub(super) fn send(&mut self, sql: &str, params: &[Param<'_>]) -> Result<(), StoreError> {
        self.session.send(sql, &self.with_workspace(params), None)
    }

    /// The same, for one that fails with `refusal` unless it changes a row.
    pub(super) fn send_change(
        &mut self,
        sql: &str,
        params: &[Param<'_>],
        refusal: String,
    ) -> Result<(), StoreError> {
        self.session.send(sql, &self.with_workspace(params), Some(refusal))
    }

    pub(super) fn query(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>, StoreError> {
        self.session.query(sql, &self.with_workspace(params))
    }

    pub(super) fn first(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Option<Row>, StoreError> {
        Ok(self.query(sql, params)?.into_iter().next())
    }

    /// Whether no other transaction can have changed anything since this one began.
    pub fn is_writing(&self) -> bool {
        self.access == Access::Write
    }

    pub fn living_processes(&mut self) -> Result<Vec<String>, StoreError> {
        self.session.living_processes()
    }
}

/// The steps of the writer.
impl Tx<'_> {
    pub(super) fn start_write(&mut self, keys: Option<Arc<Keyring>>) {
        (self.keys, self.now) = (keys, self.opener.skewed(self.session.now()));
    }

    /// Waits for the statements that were only sent.
    pub(super) fn settle(&mut self) -> Result<(), StoreError> {
        self.fault.clone().map_or_else(|| self.session.settle(), Err)
    }

    /// Whether one more write may join. After a change to documents none does, since a process takes the rules
    /// that a write reads there for its own, and must never take what is not committed.
    pub(super) fn can_be_shared(&self) -> bool {
        self.fault.is_none() && !self.change.documents && self.change.has_room_for_calls()
    }

    fn note_fault(&mut self, done: Result<(), StoreError>) {
        self.fault = self.fault.take().or(done.err());
    }

    /// For the write that has `earlier_writes` before it.
    pub(super) fn savepoint(&mut self, earlier_writes: usize) -> Savepoint {
        // Neighbours' names differ. If this savepoint is never made, undoing it must fail, and not undo the last.
        let name = if earlier_writes.is_multiple_of(2) { "even_write" } else { "odd_write" };
        let made = self.session.send(&format!("SAVEPOINT {name}"), &[], None);
        self.note_fault(made);
        Savepoint {
            name,
            head: self.head.clone(),
            change: self.change.clone(),
            tallies: self.tallies.clone(),
        }
    }

    pub(super) fn release(&mut self, Savepoint { name, .. }: Savepoint) {
        let released = self.session.send(&format!("RELEASE SAVEPOINT {name}"), &[], None);
        self.note_fault(released);
    }

    pub(super) fn roll_back_to(&mut self, Savepoint { name, head, change, tallies }: Savepoint) {
        (self.head, self.change, self.tallies) = (head, change, tallies);
        self.known_documents.clear();
        let undone = self.session.undo(&format!("ROLLBACK TO SAVEPOINT {name}; RELEASE SAVEPOINT {name}"));
        self.note_fault(undone);
    }

    /// Returns what it changed, if anyone could care.
    pub(super) fn commit(mut self) -> Result<Option<Change>, StoreError> {
        if let Some(fault) = self.fault {
            return Err(fault);
        }
        self.write_tallies()?;
        if self.head.seq != self.first_seq {
            self.save_head()?;
        }
        let change = self.change.to_tell();
        self.session.commit(change.as_ref()).map(|()| change)
    }
}
