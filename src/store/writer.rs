//! Runs a process's writes, one after another. Those that wait for the workspace's lock together share one
//! transaction, and so one commit. Each is undone alone if it fails, and none is answered before that commit.

use std::any::Any;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{broadcast, oneshot};

use super::sql::Access;
use super::transaction::{Opener, Tx};
use super::{Change, PATIENCE, StoreError, cut_off, too_busy};
use crate::action::Keyring;

/// PostgreSQL slows down with more than 64 savepoints in one transaction.
const MOST_WRITES: usize = 32;

/// No further write joins a transaction that has had the lock for this long.
const LONGEST_TURN: Duration = Duration::from_millis(25);

/// What a write's body came to.
pub struct BodyResult {
    pub is_kept: bool,
    /// The `Result` that the body returned.
    pub result: Box<dyn Any + Send>,
}

pub type Body = Box<dyn FnOnce(&mut Tx<'_>) -> BodyResult + Send>;
type Answer = Result<Box<dyn Any + Send>, StoreError>;

struct Write {
    number: u64,
    keys: Option<Arc<Keyring>>,
    body: Body,
    answer: oneshot::Sender<Answer>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Write>,
    last_number: u64,
    /// A thread is working through `waiting`.
    is_served: bool,
}

pub struct Writer {
    opener: Arc<Opener>,
    changes: broadcast::Sender<Change>,
    queue: Mutex<Queue>,
}

impl Queue {
    /// The next write whose caller still waits for it.
    fn next(&mut self) -> Option<Write> {
        std::iter::from_fn(|| self.waiting.pop_front()).find(|write| !write.answer.is_closed())
    }
}

impl Writer {
    pub fn new(opener: Arc<Opener>, changes: broadcast::Sender<Change>) -> Arc<Self> {
        Arc::new(Self { opener, changes, queue: Mutex::default() })
    }

    pub async fn write(self: &Arc<Self>, keys: Option<Arc<Keyring>>, body: Body) -> Answer {
        let (answer, mut answered) = oneshot::channel();
        let number = {
            let mut queue = self.queue.lock();
            queue.last_number += 1;
            let write = Write { number: queue.last_number, keys, body, answer };
            if std::mem::replace(&mut queue.is_served, true) {
                queue.waiting.push_back(write);
            } else {
                let writer = self.clone();
                tokio::task::spawn_blocking(move || writer.serve(write));
            }
            queue.last_number
        };
        let answer = match tokio::time::timeout(PATIENCE, &mut answered).await {
            Ok(answer) => answer,
            Err(_) if self.withdraw(number) => return Err(too_busy()),
            Err(_) => answered.await,
        };
        answer.map_err(|_| cut_off())?
    }

    /// False if the write has begun.
    fn withdraw(&self, number: u64) -> bool {
        let waiting = &mut self.queue.lock().waiting;
        waiting.iter().position(|write| write.number == number).and_then(|at| waiting.remove(at)).is_some()
    }

    fn serve(&self, first: Write) {
        let mut next = Some(first);
        while let Some(write) = next {
            // A panic drops the writes' senders, which tells their callers. The later writes must still be served.
            let _ = catch_unwind(AssertUnwindSafe(|| self.transact(write)));
            let mut queue = self.queue.lock();
            next = queue.next();
            queue.is_served = next.is_some();
        }
    }

    /// One transaction, for `first` and the writes that wait behind it.
    fn transact(&self, first: Write) {
        let mut tx = match self.opener.begin(Access::Write) {
            Ok(tx) => tx,
            Err(error) => return drop(first.answer.send(Err(error))),
        };
        let (locked_at, mut answers, mut next) = (Instant::now(), Vec::new(), Some(first));
        while let Some(Write { keys, body, answer, .. }) = next {
            let (is_kept, result) = attempt(&mut tx, keys, body, answers.len());
            if answers.is_empty() && !is_kept {
                drop(tx);
                return drop(answer.send(result));
            }
            answers.push((answer, result));
            let has_room = answers.len() < MOST_WRITES && locked_at.elapsed() < LONGEST_TURN;
            next = if has_room && tx.can_be_shared() { self.queue.lock().next() } else { None };
        }
        let committed = tx.commit();
        let change = committed.as_ref().ok().and_then(Option::as_ref);
        if let Some(change) = change {
            let _ = self.changes.send(change.clone());
        }
        // The other processes must hear of a stored call before its agent can retry it there. The callers
        // need not wait while they hear of anything else.
        let is_urgent = change.is_some_and(|change| !change.calls.is_empty());
        if let Some(change) = change
            && is_urgent
        {
            self.opener.engine.committed(change);
        }
        for (answer, result) in answers {
            // Even a refusal may rest on what an earlier write did, so it stands only if that does.
            let _ = answer.send(committed.as_ref().map_err(StoreError::clone).and(result));
        }
        if let Some(change) = change
            && !is_urgent
        {
            self.opener.engine.committed(change);
        }
    }
}

/// Runs one write, and says whether its changes are kept. Only the end of the transaction undoes the first.
fn attempt(tx: &mut Tx<'_>, keys: Option<Arc<Keyring>>, body: Body, earlier_writes: usize) -> (bool, Answer) {
    let savepoint = (earlier_writes > 0).then(|| tx.savepoint(earlier_writes));
    tx.start_write(keys);
    let outcome = catch_unwind(AssertUnwindSafe(|| body(tx))).map_err(|_| cut_off());
    let (is_kept, result) = match outcome {
        Ok(BodyResult { is_kept: false, result }) => (false, Ok(result)),
        Ok(BodyResult { is_kept: true, result }) => {
            let settled = tx.settle();
            (settled.is_ok(), settled.map(|()| result))
        }
        Err(error) => (false, Err(error)),
    };
    match savepoint {
        Some(savepoint) if is_kept => tx.release(savepoint),
        Some(savepoint) => tx.roll_back_to(savepoint),
        None => {}
    }
    (is_kept, result)
}
