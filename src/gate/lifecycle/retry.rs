//! Whether a call is a retry of a stored action. A retry joins that action whatever the rules now say,
//! or one request could run twice.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;

use super::collected::is_collected;
use super::transitions;
use crate::action::{Action, ActionId, Actor, AgentKey, Call, Digest, IDEMPOTENCY_KEY, Site, Status, ToolId};
use crate::formats::time;
use crate::gate::error::{GateError, Result};
use crate::gate::instances;
use crate::gate::workspace::{Context, Workspace};
use crate::store::{CallMark, Changes};

/// A call, as far as it matters to whether it is a retry.
pub(super) struct Attempt<'a> {
    pub call: &'a Call,
    pub agent: &'a AgentKey,
    pub site: &'a Site,
    pub instance: Option<&'a str>,
    /// Of the caller's own idempotency key.
    pub key: Option<&'a Digest>,
    /// The rules deny it now.
    pub is_denied: bool,
    /// `agent` and `site` are what they were in schema version 1, so only its actions count.
    pub is_former: bool,
}

impl Attempt<'_> {
    fn concerns(&self, action: &Action) -> bool {
        !self.is_former || action.origin.has_no_server_entry()
    }
}

pub(super) enum Earlier {
    /// The call is a retry of this action.
    Retried(Box<Action>),
    /// It would be a retry of this action, but their servers differ. That may be only a new key.
    OnAnotherServer(ActionId),
    /// The same, for another instance of a `stateful` server. That one has not seen the call.
    OnAnotherInstance(ActionId),
    /// The agent was told that the outcome of this action is unknown, and makes its call again.
    OutcomeUnknown(ActionId),
}

/// Stands for the revisions of an action whose fingerprints are known only in their salted form.
pub(super) static SALTED_REVISIONS: LazyLock<Digest> = LazyLock::new(|| Digest::of_text("salted revisions"));

pub(super) fn find(cx: &mut Context<'_, '_>, attempt: &Attempt<'_>) -> Result<Option<Earlier>> {
    let fingerprint = attempt.call.fingerprint(cx.workspace_id());
    let mut found = match by_key(cx, attempt, &fingerprint)? {
        Some(action) => Some(Earlier::Retried(action.into())),
        None => by_call(cx, attempt, &fingerprint)?,
    };
    if let Some(Earlier::Retried(action)) = &mut found
        && !action.status.is_final()
        && !action.joined
    {
        action.joined = true;
        cx.tx.save(action)?;
    }
    Ok(found)
}

/// A key names its action for good.
fn by_key(cx: &mut Context<'_, '_>, attempt: &Attempt<'_>, fingerprint: &Digest) -> Result<Option<Action>> {
    let Some(key) = attempt.key else { return Ok(None) };
    let Some(mut action) =
        cx.tx.action_with_key(attempt.agent, key)?.filter(|action| attempt.concerns(action))
    else {
        return Ok(None);
    };
    let difference = if !action.began_as(fingerprint) {
        "a call with other arguments".to_owned()
    } else if action.origin.site != *attempt.site {
        format!("the action {}, and its server has changed since", action.id)
    } else {
        transitions::bring_up_to_date(cx, &mut action)?;
        return Ok(Some(action));
    };
    Err(GateError::Invalid(format!(
        "This {IDEMPOTENCY_KEY} was already used for {difference}. Use a new key for a new call."
    )))
}

fn by_call(cx: &mut Context<'_, '_>, attempt: &Attempt<'_>, fingerprint: &Digest) -> Result<Option<Earlier>> {
    let mut similar = None;
    for id in actions_with_revision(cx, attempt.agent, fingerprint)? {
        let mut action = cx.find(&id)?;
        if !attempt.concerns(&action) {
            continue;
        }
        // A damaged action has lost its site. If it may have been sent, it is not sent again.
        let may_be_here = action.is_damaged && !action.status.is_unsent();
        if action.origin.site != *attempt.site && !may_be_here {
            if attempt.key.is_none() {
                supersede(cx, &mut action)?;
            }
            if action.status != Status::Rejected && is_joined_by(cx, &action, attempt) {
                similar.get_or_insert(Earlier::OnAnotherServer(id));
            }
            continue;
        }
        let was_open = !action.status.is_final();
        transitions::bring_up_to_date(cx, &mut action)?;
        let is_apart =
            instances::is_bound(cx, &action) && action.origin.instance.as_deref() != attempt.instance;
        if is_joined_by(cx, &action, attempt) {
            if !is_apart || action.status == Status::Rejected || action.is_damaged {
                return Ok(Some(Earlier::Retried(action.into())));
            }
            similar.get_or_insert(Earlier::OnAnotherInstance(id));
        } else if action.status == Status::OutcomeUnknown
            && attempt.key.is_none()
            && has_just_ended(cx, &action)
        {
            similar.get_or_insert(Earlier::OutcomeUnknown(id));
        }
        // Of the actions that had ended here, only the newest counts. A possible repeat that never ran must not hide
        // the action that it might have repeated.
        let has_settled_it = action.status.has_run() || action.possible_repeat().is_none();
        if !was_open && !is_apart && has_settled_it {
            break;
        }
    }
    Ok(similar)
}

fn actions_with_revision(
    cx: &mut Context<'_, '_>,
    agent: &AgentKey,
    fingerprint: &Digest,
) -> Result<Vec<ActionId>> {
    let ids = cx.tx.actions_for_call(agent, fingerprint)?;
    if !ids.is_empty() {
        return Ok(ids);
    }
    for id in cx.tx.actions_for_call(agent, &SALTED_REVISIONS)? {
        let digest = json!(cx.find(&id)?.salted(fingerprint));
        if cx.tx.events_of(&id)?.iter().any(|event| event.detail.get("digest") == Some(&digest)) {
            return Ok(vec![id]);
        }
    }
    Ok(Vec::new())
}

fn time_since_end(cx: &Context<'_, '_>, action: &Action) -> Duration {
    action.ended_at.map(|end| time::between(end, cx.tx.now)).unwrap_or_default()
}

fn has_just_ended(cx: &Context<'_, '_>, action: &Action) -> bool {
    time_since_end(cx, action) < cx.workspace.started.runtime.approvals.collect_window.0
}

fn is_joined_by(cx: &Context<'_, '_>, action: &Action, attempt: &Attempt<'_>) -> bool {
    let (windows, age) = (&cx.workspace.started.runtime.approvals, time_since_end(cx, action));
    match action.status {
        // A rejection is repeated even for a new key, and a denial only while its rule stands.
        Status::Rejected => age < windows.rejection_window.0 && (!action.is_denied() || attempt.is_denied),
        // A new key says that this is a new call.
        _ if attempt.key.is_some() => false,
        status if status.has_run() => {
            !is_collected(cx.workspace, action) && !action.purged && has_just_ended(cx, action)
        }
        status => !status.is_final(),
    }
}

/// The agent sends a call again whose server has changed. Its earlier action would run as well if the
/// server were changed back, so it ends here, unless a living process still has that server.
fn supersede(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<()> {
    transitions::expire_if_over(cx, action)?;
    if !action.status.is_unsent() || cx.tx.living_processes()?.contains(&action.origin.process) {
        return Ok(());
    }
    let reason = "its server changed, and the agent sent the call again";
    transitions::resolve(cx, action, Status::Cancelled, Actor::system(), Some(reason.into()))
}

/// Hashes of the stored calls that a retry could join. With them, a call that passes asks the store only
/// if it may be one of those.
pub struct RetryIndex(Mutex<Index>);

struct Index {
    hints: Changes,
    /// By tool and then by call, the `round` in which each was added.
    calls: HashMap<u64, HashMap<u64, u64>>,
    /// How often the store has been read.
    round: u64,
    /// The store's version at the last reading.
    read_to: Option<u64>,
    /// The round in which hints were last missed, until a later reading has made up for them.
    missed_in: Option<u64>,
}

impl Index {
    fn add(&mut self, marks: Vec<CallMark>) {
        for mark in marks {
            self.calls.entry(mark.tool).or_default().insert(mark.call, self.round);
        }
    }

    fn take_hints(&mut self) {
        let mut marks = Vec::new();
        if !self.hints.drain(|change| marks.extend(change.calls)) {
            self.missed_in = Some(self.round);
        }
        self.add(marks);
    }
}

impl RetryIndex {
    pub fn new(workspace: &Workspace) -> Arc<Self> {
        let index = Index {
            hints: workspace.store.changes(),
            calls: HashMap::new(),
            round: 0,
            read_to: None,
            missed_in: Some(0),
        };
        Arc::new(Self(Mutex::new(index)))
    }

    /// Takes in word of what was stored, and says whether the index is then complete.
    pub(super) fn take_hints(&self) -> bool {
        let mut index = self.0.lock();
        index.take_hints();
        index.missed_in.is_none()
    }

    /// Whether it is complete, and has been read at this version of the store.
    pub(super) fn is_read_to(&self, version: u64) -> bool {
        self.take_hints() && self.0.lock().read_to == Some(version)
    }

    /// True only if [`find`] would certainly find nothing.
    pub(super) async fn rules_out(&self, workspace: &Arc<Workspace>, call: &Call, tool_id: &ToolId) -> bool {
        if !self.take_hints() && Box::pin(self.read(workspace, false)).await.is_err() {
            return false;
        }
        let tool = {
            let index = self.0.lock();
            match (!index.calls.is_empty()).then(|| CallMark::of_tool(tool_id)) {
                Some(tool) if index.calls.contains_key(&tool) => tool,
                _ => return true,
            }
        };
        let marks = [call.fingerprint(&workspace.settings.workspace).prefix(), SALTED_REVISIONS.prefix()];
        self.0.lock().calls.get(&tool).is_none_or(|calls| !marks.iter().any(|mark| calls.contains_key(mark)))
    }

    /// Reads what was stored since the last reading, in case a hint was lost. `afresh` reads all, and so
    /// forgets the calls that can no longer be joined.
    pub(super) async fn read(&self, workspace: &Arc<Workspace>, afresh: bool) -> Result<()> {
        let (round, from) = {
            let mut index = self.0.lock();
            index.take_hints();
            index.round += 1;
            (index.round, if afresh { None } else { index.read_to })
        };
        let (version, marks) = workspace
            .read(move |cx| {
                let windows = &cx.workspace.started.runtime.approvals;
                let since = time::before(cx.tx.now, windows.collect_window.0.max(windows.rejection_window.0));
                let marks = match from {
                    Some(seq) => cx.tx.calls_after(seq)?,
                    None => cx.tx.calls_open_since(since)?,
                };
                Ok((cx.tx.version()?, marks))
            })
            .await?;
        let mut index = self.0.lock();
        if from.is_none() {
            // What was added while the store was being read may be newer than that reading.
            index.calls.retain(|_, calls| {
                calls.retain(|_, added_in| *added_in >= round);
                !calls.is_empty()
            });
        }
        index.add(marks);
        index.read_to = Some(version);
        index.missed_in.take_if(|missed_in| *missed_in < round);
        Ok(())
    }
}
