//! From approval to outcome: the last check, the claim, and the record of what happened.

use std::sync::Arc;

use serde_json::json;
use tokio::sync::oneshot;

use super::cleared::Cleared;
use super::collected;
use super::previews::{self, FreshPreview};
use super::tool_changes;
use super::transitions::{self, PreviewWanted};
use crate::action::{Action, ActionId, Actor, EventKind, Kind, Obstacle, Outcome, Release, Status};
use crate::formats::{json, text};
use crate::gate::error::{GateError, Result};
use crate::gate::instances;
use crate::gate::report::integrity;
use crate::gate::report::query::{Detail, masked};
use crate::gate::rules::recheck;
use crate::gate::rules::tools::Tool;
use crate::gate::workspace::{Context, Workspace, insist};
use crate::policy::Denial;
use crate::store::{Change, Claim, Filter};

pub struct Releases(pub(in crate::gate) Arc<Workspace>);

/// Where an action is about to be sent. The default stands for an ask, which its host carries out.
#[derive(Default)]
pub struct Destination {
    /// As its server now describes it.
    pub tool: Arc<Tool>,
    pub instance: Option<String>,
    /// What the second look found there.
    pub fresh: Option<FreshPreview>,
}

impl Releases {
    /// This process's calls of which a change says that another process has approved them. Only a claim can tell.
    pub fn approved_elsewhere<'c>(&self, change: &'c Change) -> Vec<&'c ActionId> {
        self.0.store.approved_elsewhere(change)
    }

    /// The calls that are approved or lack their preview, and that this process parked or whose process is gone.
    pub async fn due(&self, skip: impl Fn(&ActionId) -> bool + Send + 'static) -> Result<Vec<Release>> {
        self.0
            .read(move |cx| {
                let mut actions = Vec::new();
                for id in cx.tx.action_ids(&Filter::status(Status::Approved))?.iter().filter(|id| !skip(id)) {
                    let action = cx.find(id)?;
                    if action.call.kind == Kind::McpTool {
                        actions.push(action);
                    }
                }
                for PreviewWanted { action, .. } in cx.tx.documents()? {
                    actions.extend(
                        cx.tx
                            .action(&action)?
                            .filter(|action| previews::lacks_preview(action) && !skip(&action.id)),
                    );
                }
                let own = cx.tx.process.clone();
                if actions.iter().any(|action| action.origin.process != own) {
                    let living = cx.tx.living_processes()?;
                    actions.retain(|action| {
                        action.origin.process == own || !living.contains(&action.origin.process)
                    });
                }
                Ok(actions.iter().map(Release::of).collect())
            })
            .await
    }

    /// Tells everyone who looks why an approved call has not started. `cause` is why this process
    /// cannot use its server now, and `None` says that it does not have that server.
    pub async fn note_obstacle(&self, id: &ActionId, cause: Option<String>) -> Result<()> {
        let id = id.clone();
        // A transaction that writes nothing costs no commit, so this may be repeated freely.
        self.0
            .write(move |cx| {
                let mut action = cx.find(&id)?;
                transitions::expire_if_server_is_gone(cx, &mut action)?;
                if action.status != Status::Approved {
                    return Ok(());
                }
                if action.is_damaged {
                    return deny_as_changed(cx, &mut action);
                }
                let (own, living) = (cx.tx.process.clone(), cx.tx.living_processes()?);
                let obstacle = match (cause, &action.obstacle) {
                    (Some(cause), _) => Obstacle::ServerUnavailable { cause, process: own },
                    // A process that has the server knows better.
                    (None, Some(Obstacle::ServerUnavailable { process, .. }))
                        if *process != own && living.contains(process) =>
                    {
                        return Ok(());
                    }
                    (None, _) => Obstacle::ServerChanged,
                };
                set_obstacle(cx, action, obstacle)
            })
            .await
    }

    /// Claims an approved call. `None` if it may not run after all, or only lacked its preview. The caller must not
    /// drop this future, and must [`Releases::record`] what it gets. Within one process, one task at a time claims
    /// an action.
    pub async fn claim(&self, id: &ActionId, destination: Destination) -> Result<Option<Cleared>> {
        let destination = Arc::new(destination);
        let claimed = insist("a release", |is_repeat| {
            let destination = destination.clone();
            async move {
                let id = id.clone();
                self.0.reload_rules().await?;
                self.0
                    .write(move |cx| {
                        cx.read_stored_rules()?;
                        let (mut action, tool) = (cx.find(&id)?, &destination.tool);
                        // The earlier attempt did commit, but its answer was lost. It gave no clearance, so the
                        // call is unsent.
                        if is_repeat && let Some(claim) = cx.tx.recover_claim(&action) {
                            return Ok(Some((masked(&cx.rules, action), claim)));
                        }
                        if action.status == Status::Approved {
                            let accepted = tool_changes::check_pin(
                                cx,
                                &action.call.server,
                                &action.call.tool_id(),
                                tool,
                            )?;
                            // A change to the tool has reopened its actions, this one among them.
                            if accepted.is_some() {
                                action = cx.find(&id)?;
                            }
                            tool_changes::follow_definition(cx, &mut action, tool, accepted)?;
                        }
                        let claim = check_and_claim(cx, &mut action, &destination)?;
                        Ok(claim.map(|claim| (masked(&cx.rules, action), claim)))
                    })
                    .await
            }
        });
        // Commit before sending: after a crash, a doubt is better than a second payment.
        let claimed = claimed.await;
        if let Err(GateError::Config(fault)) = &claimed {
            let (id, obstacle) = (id.clone(), Obstacle::RulesUnreadable { fault: fault.to_string() });
            self.0
                .write(move |cx| cx.find(&id).and_then(|action| set_obstacle(cx, action, obstacle)))
                .await?;
        }
        Ok(claimed?.map(|(action, claim)| Cleared::claimed(&action, claim)))
    }

    /// Stores what came of a claimed call, however long the store takes to accept it. It is then handed to `waiter`, if
    /// there is one, to spare that a reading.
    pub async fn record(
        &self,
        id: &ActionId,
        outcome: Outcome,
        waiter: Option<oneshot::Sender<Detail>>,
    ) -> Result<()> {
        let outcome = Arc::new(outcome);
        let ended = insist("storing a result", |_| {
            let (id, outcome) = (id.clone(), outcome.clone());
            self.0.write(move |cx| store_outcome(cx, &id, &outcome))
        });
        if let (Some(action), Some(waiter)) = (ended.await?, waiter) {
            let _ = waiter.send(Detail::ended(action, Arc::unwrap_or_clone(outcome)));
        }
        Ok(())
    }

    /// Notes that the agent has had the outcome, so that its next identical call is a new one. The caller must send
    /// that answer without waiting for anything more.
    pub fn mark_collected(&self, id: &ActionId) {
        collected::note(&self.0, id);
    }
}

/// Returns the action, masked, if the outcome has ended it.
fn store_outcome(cx: &mut Context<'_, '_>, id: &ActionId, outcome: &Outcome) -> Result<Option<Action>> {
    let mut action = cx.find(id)?;
    action.result_id = result_id(cx, &action, outcome).or(action.result_id);
    match action.status {
        Status::Executing => {
            transitions::conclude(cx, &mut action, outcome)?;
            return Ok(Some(masked(&cx.rules, action)));
        }
        // The others took this process for dead. The status is final, but the answer is worth keeping.
        Status::OutcomeUnknown if outcome.status() != Status::OutcomeUnknown && !action.purged => {
            cx.tx.set_outcome(id, Some(outcome))?;
            cx.tx.save(&action)?;
            let detail = json!({ "status": outcome.status(), "outcome": action.salted(outcome) });
            cx.tx.record(EventKind::LateResult, Some(id), &Actor::system(), detail)?;
        }
        status if status.has_run() => {}
        _ => return Err(transitions::too_late(cx, &action)),
    }
    Ok(None)
}

/// Judges the final arguments under the rules as they are now, and claims if they still allow it.
pub(super) fn check_and_claim(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    destination: &Destination,
) -> Result<Option<Claim>> {
    let Destination { tool, instance, fresh } = destination;
    transitions::escalate_or_expire(cx, action)?;
    if action.status.is_unsent() && instances::is_bound(cx, action) && *instance != action.origin.instance {
        transitions::expire_with_server(cx, action)?;
    }
    if previews::lacks_preview(action) {
        previews::follow(cx, action, fresh.as_ref())?;
    }
    if action.status != Status::Approved {
        return Ok(None);
    }
    let events = cx.tx.events_of(&action.id)?;
    if integrity::disagreement(action, &events, cx.workspace_id()).is_some() {
        deny_as_changed(cx, action)?;
        return Ok(None);
    }
    let verdict = recheck::judge(cx.tx, &cx.rules, action, Some(&tool.definition), tool.list.as_deref())?;
    let found = recheck::apply(cx.tx, &cx.rules, action, verdict)?;
    transitions::tighten(cx, action, found)?;
    transitions::escalate_or_expire(cx, action)?;
    if action.status == Status::Approved && !action.is_approvable() {
        transitions::reopen(cx, action, "its votes do not meet its rules")?;
    }
    if action.status != Status::Approved || !previews::follow(cx, action, fresh.as_ref())? {
        return Ok(None);
    }
    let Some(claim) = cx.tx.claim(action)? else { return Ok(None) };
    let detail = json!({
        "digest": action.digest,
        "approvers": transitions::approvers(action),
        "rules": action.requirement.rules(),
    });
    cx.tx.record(EventKind::Released, Some(&action.id), &Actor::system(), detail)?;
    Ok(Some(claim))
}

fn set_obstacle(cx: &mut Context<'_, '_>, mut action: Action, obstacle: Obstacle) -> Result<()> {
    if action.status != Status::Approved || action.obstacle.as_ref() == Some(&obstacle) {
        return Ok(());
    }
    tracing::info!("{} is approved. {}", action.id, text::one_line(&obstacle.describe(&action.call.server)));
    action.obstacle = Some(obstacle);
    Ok(cx.tx.save(&action)?)
}

fn deny_as_changed(cx: &mut Context<'_, '_>, action: &mut Action) -> Result<()> {
    let why = "the stored call is not the one that was approved".into();
    transitions::deny(cx, action, &Denial { rule: "integrity".into(), why, message: None })
}

/// The server's own id for a result, where its entry says how to find one.
fn result_id(cx: &Context<'_, '_>, action: &Action, outcome: &Outcome) -> Option<String> {
    let pointer = cx.workspace.started.server_entry(&action.call.server)?.result_id.as_ref()?;
    let (Outcome::Result(result), action) = (outcome, masked(&cx.rules, action.clone())) else { return None };
    let result = action.mask.scrub(result.clone(), &action.secrets());
    Some(text::cut(&json::plain(result.pointer(pointer)?), 200).into_owned())
}
