//! Gathers every source of rules into one verdict. The files are followed as they change, but a
//! change can only tighten what the process started with.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::action::{Actor, Digest, EventKind, Human, Mask, Proof};
use crate::config::{Config, Diagnostic};
use crate::gate::{Gate, GateError, Result};
use crate::policy::{Case, Verdict};
use crate::store::{Document, Tx};

/// The policy files when they were last looked at.
#[derive(Clone)]
pub struct Files {
    stamp: Digest,
    registry: Option<std::path::PathBuf>,
    /// `None` while they are as they were at the start.
    changed: std::result::Result<Option<Arc<Config>>, Diagnostic>,
}

impl Files {
    pub fn unchanged(config: &Config) -> Self {
        Self { stamp: config.stamp.clone(), registry: config.registry.clone(), changed: Ok(None) }
    }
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

impl Gate {
    /// Reads the files again if they have changed, and says whether they had. It blocks.
    pub(in crate::gate) fn refresh_files(&self) -> bool {
        let known = self.files.read().clone();
        let stamp = self.config.sources.stamp(known.registry.as_deref());
        if stamp == known.stamp && known.changed.is_ok() {
            return false;
        }
        let loaded = Config::load(&self.config.sources).and_then(|config| {
            match config.workspace == self.config.workspace {
                true => Ok(config),
                false => Err(Diagnostic::new(config.sources.config.display(), "`metadata.id` has changed")
                    .help("restart Countersign")),
            }
        });
        let files = match loaded {
            Ok(config) if config.stamp == self.config.stamp => Files::unchanged(&config),
            Ok(mut config) => {
                config.policy.keep_identities_of(&self.config.policy);
                Files {
                    stamp: config.stamp.clone(),
                    registry: config.registry.clone(),
                    changed: Ok(Some(Arc::new(config))),
                }
            }
            Err(error) => Files { stamp, changed: Err(error), ..known.clone() },
        };
        let is_news = files.stamp != known.stamp;
        match &files.changed {
            Err(error) if is_news => {
                tracing::error!("{error}\n  No call runs until the policy can be read again.")
            }
            Ok(_) if is_news => tracing::info!(
                "the policy files changed: new rules apply now; the rules and settings from the start hold until a restart"
            ),
            _ => {}
        }
        *self.files.write() = files;
        is_news
    }

    /// The files as they are now, if they differ from the start. An error if they are unreadable.
    pub(in crate::gate) fn changed_config(&self) -> Result<Option<Arc<Config>>> {
        Ok(self.files.read().changed.clone()?)
    }

    /// The verdict of the files and of the gates that admins added.
    pub fn judge(&self, case: Case<'_>) -> Result<Verdict> {
        let mut verdict = self.config.policy.judge(case);
        if let Some(current) = self.changed_config()? {
            verdict = verdict.and(current.policy.judge(case));
        }
        let gates = self.added_gates.read();
        let added = (!gates.is_empty()).then(|| gates.get(&case.call.tool_id())).flatten();
        Ok(added.into_iter().fold(verdict, |verdict, gate| verdict.and(Verdict::hold(gate.need()))))
    }

    /// The same, for a tool that had the definition `former`. A server must not shed a rule by dropping
    /// an annotation or changing a default.
    pub(in crate::gate) fn judge_since(
        &self,
        case: Case<'_>,
        former: Option<&serde_json::Value>,
    ) -> Result<Verdict> {
        former.into_iter().try_fold(self.judge(case)?, |verdict, definition| {
            Ok(verdict.and(self.judge(Case { definition, ..case })?))
        })
    }

    /// Refuses someone whom the files no longer list.
    pub(in crate::gate) fn ensure_listed(&self, by: &Human) -> Result<()> {
        match self.changed_config().ok().flatten() {
            Some(config)
                if by.proof != Proof::SingleSignOn && config.reviewer(&by.reviewer.name).is_none() =>
            {
                Err(GateError::Ineligible(format!("{} is no longer a reviewer", by.reviewer.name)))
            }
            _ => Ok(()),
        }
    }

    pub(in crate::gate) fn message(&self, case: Case<'_>, mask: &Mask) -> String {
        self.changed_config().ok().flatten().as_deref().unwrap_or(&self.config).policy.message(case, mask)
    }

    pub(in crate::gate) fn max_tool_calls(&self) -> Option<u64> {
        let current =
            self.files.read().changed.as_ref().ok().and_then(|config| config.as_ref()?.policy.max_tool_calls);
        current.into_iter().chain(self.config.policy.max_tool_calls).min()
    }

    pub(in crate::gate) async fn note_policy_at_start(self: &Arc<Self>) -> Result<()> {
        let known = self.read(|_, tx| Ok(tx.document::<KnownPolicy>("")?)).await?;
        match known {
            Some(known) if known.stamp == self.config.stamp => Ok(()),
            _ => self.write(Self::note_policy).await,
        }
    }

    /// Records that the policy differs from the one that was last recorded.
    pub(in crate::gate) fn note_policy(&self, tx: &mut Tx<'_>) -> Result<()> {
        let current = self.changed_config()?;
        let config = current.as_deref().unwrap_or(&self.config);
        let before = tx.document::<KnownPolicy>("")?.map(|known| known.stamp);
        if before.as_ref() != Some(&config.stamp) {
            let rules: Vec<_> = config.policy.rules.iter().map(|rule| &rule.name).collect();
            let detail = json!({ "policy": config.stamp, "previous": before, "governance_rules": rules });
            tx.record(EventKind::PolicyChanged, None, &Actor::system(), detail)?;
            tx.put(&KnownPolicy { stamp: config.stamp.clone() })?;
            self.note_overtaken(tx, |action| {
                config.policy.judge(Case { call: &action.call, definition: &action.definition })
                    == Verdict::Pass
            })?;
        }
        Ok(())
    }
}
