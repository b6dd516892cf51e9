//! What a signed link opens, and the decisions that are posted to it.

use axum::extract::Path;
use bytes::Bytes;
use http::StatusCode;

use super::action::ActionPage;
use super::visit::Fields;
use super::{Page, Visit, lists};
use crate::action::{ActionId, GrantScope, Human, Link, LinkError, Proof, Subject};
use crate::config::grant_scope;
use crate::gate::{Choice, Decision, Shown};
use crate::web::problem::Problem;

/// A link, opened in a browser.
pub struct Opened {
    pub link: Link,
    /// From the gate's root.
    pub path: String,
    /// In whose name it decides here: the link's own reviewer, or whoever is signed in.
    pub human: Option<Human>,
}

impl Opened {
    pub fn new(visit: &Visit, token: &str) -> Result<Self, Problem> {
        let gate = &visit.web.gate;
        let link = gate.open_link(token).map_err(|error| {
            let status = if error == LinkError::Expired { StatusCode::GONE } else { StatusCode::FORBIDDEN };
            Problem::new(status, error.to_string())
        })?;
        let proof = if link.bearer { Proof::BearerLink } else { Proof::PersonalLink };
        let personal = link.reviewer.as_ref().map(|name| gate.human(name, proof)).transpose()?;
        Ok(Self {
            link,
            path: format!("r/{token}"),
            human: personal.or_else(|| visit.reviewer().ok().cloned()),
        })
    }

    pub fn action_id(&self) -> Result<&ActionId, Problem> {
        match &self.link.subject {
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
            let id = match &opened.link.subject {
                Subject::Run(run) => return lists::run(visit, &opened, run).await,
                Subject::Action(id) => id,
            };
            if visit.query.get("after").is_some() {
                let version =
                    || async { Ok(gate.detail(id).await?.events.last().map_or(0, |event| event.seq)) };
                visit.await_news(|change| change.touches(id), version).await?;
            }
            Ok(ActionPage::new(visit, &opened, gate.detail(id).await?).render())
        })
        .await
}

pub async fn decide(visit: Visit, Path(token): Path<String>, body: Bytes) -> Page {
    visit
        .answer(async |visit| {
            let (opened, gate) = (Opened::new(visit, &token)?, &visit.web.gate);
            let (id, by, form) = (opened.action_id()?, opened.decider()?, visit.form(&body)?);
            let reason = form.get("reason").map(str::to_owned);
            let grant = form.get("grant").map(grant_scope).transpose().map_err(Problem::invalid)?;
            if grant == Some(GrantScope::Always) && opened.link.reviewer.is_some() {
                return Err(Problem::new(
                    StatusCode::FORBIDDEN,
                    "A link cannot grant for every agent. Use a browser that is signed in.",
                ));
            }
            let decided = match form.get("decision") {
                Some("approve") => {
                    gate.decide(
                        id,
                        Decision {
                            by,
                            choice: Choice::Approve { grant },
                            reason: reason.clone(),
                            shown: shown(&form),
                        },
                    )
                    .await
                }
                Some("reject") => {
                    gate.decide(
                        id,
                        Decision { by, choice: Choice::Reject, reason: reason.clone(), shown: shown(&form) },
                    )
                    .await
                }
                Some("cancel") => gate.cancel(id, by, None).await,
                _ => return Err(Problem::invalid("`decision` must be approve or reject.")),
            };
            match decided {
                Ok(_) => Ok(visit.redirect(&opened.path)),
                Err(error) => Ok(ActionPage {
                    refusal: Some(error.into()),
                    reason,
                    ..ActionPage::new(visit, &opened, gate.detail(id).await?)
                }
                .render()),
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
            gate.reveal(opened.action_id()?, by.clone()).await?;
            Ok(ActionPage {
                is_revealed: true,
                ..ActionPage::new(visit, &opened, gate.detail(opened.action_id()?).await?)
            }
            .render())
        })
        .await
}
