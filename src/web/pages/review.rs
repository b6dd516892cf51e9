//! What a signed link opens, and the decisions that are posted to it.

use axum::extract::Path;
use bytes::Bytes;
use http::StatusCode;

use super::action::ActionPage;
use super::visit::Fields;
use super::{Page, Visit, grants, lists};
use crate::action::{ActionId, LinkError, Subject};

use crate::gate::{Audience, Choice, Decision, Human, Shown};
use crate::web::problem::Problem;

/// A link, opened in a browser.
#[derive(Clone)]
pub struct Opened {
    pub subject: Subject,
    /// The link decides by itself.
    pub is_personal: bool,
    /// From the gate's root.
    pub path: String,
    /// In whose name it decides here: the link's own reviewer, or whoever is signed in.
    pub human: Option<Human>,
}

impl Opened {
    pub fn new(visit: &Visit, token: &str) -> Result<Self, Problem> {
        let gate = &visit.web.gate;
        let link = gate.links.open(token).map_err(|error| {
            let status = if matches!(error, LinkError::Expired | LinkError::PhoneRemoved) {
                StatusCode::GONE
            } else {
                StatusCode::FORBIDDEN
            };
            Problem::new(status, error.to_string())
        })?;
        let personal = link.holder.transpose()?;
        Ok(Self {
            subject: link.subject,
            is_personal: personal.is_some(),
            path: format!("r/{token}"),
            human: personal.or_else(|| visit.reviewer().ok().cloned()),
        })
    }

    /// The agent has the link too.
    pub fn audience(&self) -> Audience {
        Audience::of(self.human.as_ref())
    }

    pub fn action_id(&self) -> Result<&ActionId, Problem> {
        match &self.subject {
            Subject::Action(id) => Ok(id),
            Subject::Run(_) => {
                Err(Problem::new(StatusCode::NOT_FOUND, "This link is for a run. Open one of its actions."))
            }
        }
    }

    pub fn decider(&self) -> Result<Human, Problem> {
        self.human.clone().ok_or_else(|| {
            Problem::new(StatusCode::UNAUTHORIZED, "Nothing was decided: this browser is not signed in.")
        })
    }
}

pub fn shown(form: &Fields) -> Shown {
    Shown {
        digest: form.get("digest").map(Into::into),
        voidings: form.get("voidings").and_then(|number| number.parse().ok()),
    }
}

pub async fn show(visit: Visit, Path(token): Path<String>) -> Page {
    visit
        .answer(async |visit| {
            let (opened, gate) = (Opened::new(visit, &token)?, &visit.web.gate);
            let id = match &opened.subject {
                Subject::Run(run) => return lists::run(visit, &opened, run).await,
                Subject::Action(id) => id,
            };
            if visit.query.get("after").is_some() {
                let version = || async {
                    // The link may have stopped working during the wait, as when its phone is removed.
                    Opened::new(visit, &token)?;
                    Ok(gate
                        .reports
                        .detail(id, opened.audience())
                        .await?
                        .events
                        .last()
                        .map_or(0, |event| event.seq))
                };
                visit.await_news(|change| change.touches(id) || change.documents, version).await?;
            }
            let detail = gate.reports.detail(id, opened.audience()).await?;
            visit.render(move |visit| ActionPage::new(visit, &opened, detail).render()).await
        })
        .await
}

pub async fn decide(visit: Visit, Path(token): Path<String>, body: Bytes) -> Page {
    visit
        .answer(async |visit| {
            let (opened, gate) = (Opened::new(visit, &token)?, &visit.web.gate);
            let (id, by, form) = (opened.action_id()?, opened.decider()?, visit.form(&body)?);
            let reason = form.get("reason").map(str::to_owned);
            let grant = grants::chosen(&form)?;
            let decide = async |choice: Choice| {
                gate.decisions
                    .decide(id, Decision { reason: reason.clone(), ..choice.of(shown(&form)) })
                    .await
            };
            let decided = match form.get("decision") {
                Some("approve") => {
                    decide(Choice::Approve { by: by.approver()?, arguments: None, grant }).await
                }
                Some("reject") => decide(Choice::reject(&by)).await,
                Some("cancel") => gate.decisions.cancel(id, by, None).await,
                _ => return Err(Problem::invalid("`decision` must be approve or reject.")),
            };
            match decided {
                Ok(_) => Ok(visit.redirect(&opened.path)),
                Err(error) => {
                    let (refusal, detail) =
                        (Some(error.into()), gate.reports.detail(id, opened.audience()).await?);
                    visit
                        .render(move |visit| {
                            ActionPage { refusal, reason, ..ActionPage::new(visit, &opened, detail) }.render()
                        })
                        .await
                }
            }
        })
        .await
}

/// A POST, since the audit trail records it. A link alone is not enough.
pub async fn reveal(visit: Visit, Path(token): Path<String>, body: Bytes) -> Page {
    visit
        .answer(async |visit| {
            let (opened, by, gate) = (Opened::new(visit, &token)?, visit.reviewer()?, &visit.web.gate);
            visit.form(&body)?;
            let detail = gate.reports.reveal(opened.action_id()?, by.clone()).await?;
            visit.render(move |visit| ActionPage::new(visit, &opened, detail).render()).await
        })
        .await
}
