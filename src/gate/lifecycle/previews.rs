//! Makes previews: when a call is held or edited, and once more before it is claimed.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use super::cleared::Cleared;
use super::transitions::{self, PreviewWanted};
use super::{file_looks, tool_changes};
use crate::action::{Action, ActionId, Actor, Call, Digest, EventKind, Found, Outcome, Preview, Status};
use crate::gate::delivery::outbox;
use crate::gate::error::Result;
use crate::gate::report::query::masked;
use crate::gate::rules::tools::Tool;
use crate::gate::workspace::{Context, Workspace};
use crate::policy::Case;
use crate::preview;
use crate::spawn;

/// A claim that was held up for longer looks again.
const GOOD_FOR: Duration = Duration::from_secs(10);

pub struct Previews(pub(in crate::gate) Arc<Workspace>);

/// The server that an action is for.
pub trait PreviewServer: Sync {
    fn tool(&self, name: &str) -> Option<Arc<Tool>>;

    fn send(&self, cleared: Cleared, tool: Arc<Tool>) -> BoxFuture<'_, Outcome>;
}

/// What looking has just found. Only this file makes one.
pub struct FreshPreview {
    pub(super) preview: Preview,
    /// The revision that it was made for, as that stood.
    digest: Digest,
    at: Instant,
}

impl FreshPreview {
    /// For a call to a client's own tool, on that client's machine. It blocks.
    pub(super) fn of_files(cx: &Context<'_, '_>, action: &Action) -> Self {
        let preview =
            file_looks::look(&cx.rules, Case::of(action), cx.workspace.settings.limits.preview_size.0);
        Self { preview, digest: action.digest.clone(), at: Instant::now() }
    }
}

impl Previews {
    /// For an action that is not stored yet.
    pub async fn first_look(&self, draft: &Draft, server: &dyn PreviewServer) -> FreshPreview {
        self.make(&draft.0, server).await
    }

    /// For an approved action, or one that waits and lacks its preview. `None` if there is nothing to look at.
    pub async fn look_again(
        &self,
        id: &ActionId,
        server: &dyn PreviewServer,
    ) -> Result<Option<FreshPreview>> {
        let id = id.clone();
        self.0.reload_rules().await?;
        let mut action = self.0.read(move |cx| cx.find(&id).map(|action| masked(&cx.rules, action))).await?;
        if needs_second_look(&action) {
            for look in action.preview.0.iter_mut().filter(|look| look.recipe.recheck) {
                look.found = Found::Pending;
            }
        } else if !lacks_preview(&action) {
            return Ok(None);
        }
        Ok(Some(self.make(&action, server).await))
    }

    /// Makes the looks that are pending, in their order, and each call once.
    async fn make(&self, action: &Action, server: &dyn PreviewServer) -> FreshPreview {
        let limits = &self.0.settings.limits;
        let (deadline, mut preview) = (Instant::now() + limits.preview_time.0, action.preview.clone());
        let (mut answers, mut room) = (Vec::<(Call, Arc<Outcome>)>::new(), limits.preview_size.0);
        for look in preview.0.iter_mut().filter(|look| look.found == Found::Pending) {
            let call = Call {
                tool: look.tool.clone(),
                arguments: look.arguments.clone(),
                ..action.call.without_arguments()
            };
            if !answers.iter().any(|(made, _)| *made == call) {
                match self.ask(action, &call, server, deadline).await {
                    Ok(outcome) => answers.push((call.clone(), outcome.into())),
                    Err(found) => look.found = found,
                }
            }
            if let Some((_, outcome)) = answers.iter().find(|(made, _)| *made == call) {
                // A server decides how long that takes.
                let (recipe, outcome) = (look.recipe.clone(), outcome.clone());
                let read = spawn::blocking(move || preview::read(&recipe, &outcome, room));
                look.found = read.await.unwrap_or_else(|error| Found::Failed(error.to_string()));
            }
            room = room.saturating_sub(look.kept_size());
        }
        FreshPreview { preview, digest: action.digest.clone(), at: Instant::now() }
    }

    /// Sends a look's call, if the agent could send it too without anyone being asked.
    async fn ask(
        &self,
        action: &Action,
        call: &Call,
        server: &dyn PreviewServer,
        deadline: Instant,
    ) -> std::result::Result<Outcome, Found> {
        let not_made = |why: &str| Found::NotMade(why.to_owned());
        let (rules, tool) =
            (self.0.rules(), server.tool(&call.tool).ok_or_else(|| not_made("its tool is not listed"))?);
        let passes = tool_changes::plainly_passes(&self.0, &rules, call, &call.tool_id(), &tool)
            // Whatever holds this action, its own call is no preview.
            && *call != action.call;
        if !passes {
            return Err(not_made("policy would hold that call"));
        }
        if Instant::now() >= deadline {
            return Err(Found::Slow);
        }
        let cleared = Cleared::look(call.clone(), action);
        timeout_at(deadline, server.send(cleared, tool)).await.map_err(|_| Found::Slow)
    }
}

/// A new action, which is stored once its preview is made.
pub struct Draft(pub(super) Box<Action>);

/// Nobody saw a preview of a call that grants approved, so none can have changed.
fn needs_second_look(action: &Action) -> bool {
    action.status == Status::Approved && action.preview.is_rechecked() && !action.is_granted()
}

pub(super) fn lacks_preview(action: &Action) -> bool {
    action.status == Status::AwaitingApproval && action.preview.is_pending()
}

/// Takes in what was seen, and says whether the action is still as it was approved.
pub(super) fn follow(
    cx: &mut Context<'_, '_>,
    action: &mut Action,
    fresh: Option<&FreshPreview>,
) -> Result<bool> {
    let is_current = |fresh: &&FreshPreview| fresh.digest == action.digest && fresh.at.elapsed() < GOOD_FOR;
    let seen = fresh.filter(is_current).map(|fresh| &fresh.preview);
    match seen {
        Some(seen) if lacks_preview(action) => complete(cx, action, seen.clone())?,
        _ if !needs_second_look(action) => return Ok(true),
        Some(seen) if action.preview.still_holds_in(seen) => return Ok(true),
        Some(seen) => {
            action.replace_preview(cx.workspace_id(), seen.clone());
            transitions::reopen(cx, action, "its preview changed after it was approved")?;
        }
        None => {}
    }
    Ok(false)
}

fn complete(cx: &mut Context<'_, '_>, action: &mut Action, preview: Preview) -> Result<()> {
    action.complete_preview(cx.workspace_id(), preview);
    let detail = json!({ "digest": action.digest, "content": transitions::signed_content(cx, action)? });
    cx.tx.save(action)?;
    cx.tx.take::<PreviewWanted>(action.id.as_str())?;
    cx.tx.record(EventKind::Previewed, Some(&action.id), &Actor::system(), detail)?;
    outbox::ask_reviewers(cx, action)
}

/// An edited action once some proxy has made its preview, or as it is if none does so in time.
pub(super) async fn await_completion(workspace: &Arc<Workspace>, edited: Action) -> Result<Action> {
    const LOOK_EVERY: Duration = Duration::from_millis(40);
    let deadline = Instant::now() + workspace.settings.limits.preview_time.0 + Duration::from_secs(1);
    loop {
        let id = edited.id.clone();
        let read = workspace.read(move |cx| Ok((cx.find(&id)?, cx.tx.living_processes()?.is_empty())));
        let (now, is_alone) = read.await?;
        if now.revision != edited.revision {
            return Ok(edited);
        }
        if !lacks_preview(&now) {
            return Ok(masked(&workspace.rules(), now));
        }
        if is_alone || Instant::now() >= deadline {
            workspace.write(move |cx| outbox::ask_reviewers(cx, &now)).await?;
            return Ok(edited);
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
