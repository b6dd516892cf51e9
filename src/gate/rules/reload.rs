//! Keeps the snapshot of the rules current, and the audit trail told of each change.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::watch;

use super::snapshot::Rules;
use super::{admin_gates, phones};
use crate::action::{Actor, Digest, EventKind, Keyring};
use crate::config::{Config, Diagnostic};
use crate::gate::error::{GateError, Result};
use crate::spawn;
use crate::store::{Document, Store, Tx};

pub struct Rulebook {
    current: watch::Sender<Arc<Rules>>,
    started: Arc<Config>,
    /// Locked while the files are read, so that an older reading cannot replace a newer one.
    last_read: Mutex<Reading>,
    /// The files that the audit trail is known to have been told of.
    audited: Mutex<Option<Digest>>,
    /// The store's version when the admins' gates and the phones were read.
    stored_version: Mutex<u64>,
}

struct Reading {
    stamp: Digest,
    registry: Option<PathBuf>,
}

/// The policy that the audit trail last told of.
#[derive(Serialize, Deserialize)]
struct KnownPolicy {
    stamp: Digest,
}

impl Document for KnownPolicy {
    const KIND: &'static str = "policy";

    fn id(&self) -> String {
        String::new()
    }
}

impl Rulebook {
    pub fn new(config: Arc<Config>) -> Arc<Self> {
        Arc::new(Self {
            current: watch::Sender::new(Arc::new(Rules::of(config.clone()))),
            last_read: Mutex::new(Reading { stamp: config.stamp.clone(), registry: config.registry.clone() }),
            audited: Mutex::default(),
            stored_version: Mutex::default(),
            started: config,
        })
    }

    pub fn now(&self) -> Arc<Rules> {
        self.current.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Rules>> {
        self.current.subscribe()
    }

    /// Takes up a change to the files, and records it if there is a `trail` to write to. The new rules
    /// hold even if the store is down; the record is then made by a later call. Says whether it made one.
    pub async fn reload(self: &Arc<Self>, trail: Option<(&Store, Arc<Keyring>)>) -> Result<bool> {
        let rulebook = self.clone();
        let read = spawn::blocking(move || rulebook.read_files()).await;
        read.map_err(|error| Diagnostic::new("", format!("the policy could not be read: {error}")))?;
        let rules = self.now();
        let Some((store, keys)) = trail else { return Ok(false) };
        if self.audited.lock().as_ref() == Some(rules.stamp()) {
            return Ok(false);
        }
        let stamp = rules.stamp().clone();
        let known = store.read(|tx| tx.documents::<KnownPolicy>()).await?;
        let is_news = known.iter().all(|known| known.stamp != stamp);
        if is_news {
            store.write(Some(keys), move |tx| record_change(tx, &rules)).await?;
        }
        *self.audited.lock() = Some(stamp);
        Ok(is_news)
    }

    /// Whether a reload would leave these rules as they are, and record nothing. It blocks.
    pub fn is_current(&self, rules: &Rules) -> bool {
        let stamp = self.started.sources.stamp(self.last_read.lock().registry.as_deref());
        rules.is_readable() && stamp == *rules.stamp() && self.audited.lock().as_ref() == Some(&stamp)
    }

    fn read_files(&self) {
        let mut last_read = self.last_read.lock();
        let stamp = self.started.sources.stamp(last_read.registry.as_deref());
        let is_news = stamp != last_read.stamp;
        if !is_news && self.now().is_readable() {
            return;
        }
        match self.load() {
            Ok(config) => {
                *last_read = Reading { stamp: config.stamp.clone(), registry: config.registry.clone() };
                self.current.send_modify(|rules| *rules = Arc::new(rules.with_files(config)));
                tracing::info!(
                    "the policy files changed: what is stricter holds now, and the rest after a restart"
                );
            }
            Err(fault) if is_news => {
                last_read.stamp = stamp;
                self.current.send_modify(|rules| Arc::make_mut(rules).fault = Some(fault.clone()));
                tracing::error!("{fault}\n  No call runs until the policy can be read again.");
            }
            Err(_) => {}
        }
    }

    fn load(&self) -> std::result::Result<Config, Diagnostic> {
        let config = Config::load(&self.started.sources)?;
        if config.workspace != self.started.workspace {
            let error = Diagnostic::new(config.sources.config.display(), "`metadata.id` has changed");
            return Err(error.help("restart Countersign"));
        }
        Ok(config)
    }

    /// Takes up the admins' gates and the phones, as a transaction sees them before it has written anything.
    pub fn read_stored_rules(&self, tx: &mut Tx<'_>, keys: Option<&Keyring>) -> Result<Arc<Rules>> {
        let (version, (gates, phones)) = (tx.committed_version()?, tx.documents_of_two_kinds()?);
        let (gates, phones) = (admin_gates::needs(gates), phones::open_all(phones, keys));
        let (mut known, before) = (self.stored_version.lock(), self.now());
        // A reader's view can be older than what a writer has already brought in.
        if (version >= *known || tx.is_writing())
            && (*before.admin_gates != gates || *before.phones != phones)
        {
            self.current.send_modify(|rules| {
                let rules = Arc::make_mut(rules);
                (rules.admin_gates, rules.phones) = (Arc::new(gates), Arc::new(phones));
            });
        }
        *known = if tx.is_writing() { version } else { version.max(*known) };
        Ok(self.now())
    }
}

fn record_change(tx: &mut Tx<'_>, rules: &Rules) -> std::result::Result<(), GateError> {
    let (config, before) = (rules.newest(), tx.take::<KnownPolicy>("")?.map(|known| known.stamp));
    tx.put(&KnownPolicy { stamp: config.stamp.clone() })?;
    // Another process may have been first.
    if before.as_ref() != Some(&config.stamp) {
        let names: Vec<_> = config.policy.rules.iter().map(|rule| &rule.name).collect();
        let detail = json!({
            "policy": config.stamp,
            "previous": before,
            "governance_rules": names,
            "reviewers": config.reviewers,
        });
        tx.record(EventKind::PolicyChanged, None, &Actor::system(), detail)?;
    }
    Ok(())
}
