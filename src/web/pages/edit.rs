//! The page on which a reviewer changes a call's arguments.

use axum::extract::Path;
use bytes::Bytes;
use maud::html;

use super::action::version_fields;
use super::layout::Frame;
use super::review::{Opened, shown};
use super::values::marked;
use super::visit::Fields;
use super::{Page, Visit, fields};
use crate::action::{Action, Object, Status};
use crate::formats::json;
use crate::gate::GateError;
use crate::web::problem::Problem;

/// An edit that was refused, to be shown again as it was typed.
struct Refused {
    form: Fields,
    error: GateError,
}

pub async fn show(visit: Visit, Path(token): Path<String>) -> Page {
    visit
        .answer(async |visit| {
            let opened = Opened::new(visit, &token)?;
            opened.decider()?;
            let action = visit.web.gate.reports.action(opened.action_id()?, opened.audience()).await?;
            if action.status != Status::AwaitingApproval {
                return Ok(visit.redirect(&opened.path));
            }
            visit.render(move |visit| render(visit, &opened, &action, None)).await
        })
        .await
}

pub async fn save(visit: Visit, Path(token): Path<String>, body: Bytes) -> Page {
    visit
        .answer(async |visit| {
            let (opened, gate) = (Opened::new(visit, &token)?, &visit.web.gate);
            let (id, by, form) = (opened.action_id()?, opened.decider()?, visit.form(&body)?);
            let action = gate.reports.action(id, opened.audience()).await?;
            let edited = match arguments(&action, &form) {
                Ok(arguments) => gate.decisions.edit(id, arguments, by, Some(shown(&form))).await,
                Err(error) => Err(error),
            };
            match edited {
                Ok(_) => Ok(visit.redirect(&opened.path)),
                // The fields are those of another revision, so what was typed no longer fits them.
                Err(error @ (GateError::Stale | GateError::Conflict(_))) => Err(error.into()),
                Err(error) => {
                    visit
                        .render(move |visit| render(visit, &opened, &action, Some(Refused { form, error })))
                        .await
                }
            }
        })
        .await
}

fn arguments(action: &Action, form: &Fields) -> Result<Object, GateError> {
    if let Some(text) = form.raw("json") {
        return json::parse_arguments(text)
            .map_err(|cause| GateError::Invalid(format!("Not saved: {cause}.")));
    }
    let (current, mut arguments, mut faults) = (action.shown_arguments(), Object::new(), Vec::new());
    for field in fields::of(&current, &action.definition["inputSchema"]) {
        match field.read(form) {
            Ok(value) => arguments.extend(value.map(|value| (field.name.to_owned(), value))),
            Err(fault) => faults.push((pointer(field.name), fault)),
        }
    }
    if faults.is_empty() { Ok(arguments) } else { Err(GateError::BadArguments(faults)) }
}

fn pointer(name: &str) -> String {
    format!("/{}", name.replace('~', "~0").replace('/', "~1"))
}

fn render(visit: &Visit, opened: &Opened, action: &Action, refused: Option<Refused>) -> Page {
    let (arguments, here) = (action.shown_arguments(), visit.to(&format!("{}/edit", opened.path)));
    let fields = fields::of(&arguments, &action.definition["inputSchema"]);
    let typed_json = refused.as_ref().and_then(|refused| refused.form.raw("json"));
    let refused_fields = if typed_json.is_none() { refused.as_ref() } else { None };
    let typed_fields = refused_fields.map(|refused| &refused.form);
    let fault_of = |name: &str| match refused_fields.map(|refused| &refused.error) {
        Some(GateError::BadArguments(faults)) => faults.iter().find_map(|(at, fault)| {
            let inside = at
                .strip_prefix(&pointer(name))
                .filter(|inside| inside.is_empty() || inside.starts_with('/'))?;
            Some(format!("{} {fault}.", if inside.is_empty() { "This" } else { inside }))
        }),
        _ => None,
    };
    let problem = refused.as_ref().map(|refused| Problem::from(refused.error.clone()));
    let buttons =
        html! { div.buttons { a.button href=(visit.to(&opened.path)) { "Back" } button.primary { "Save" } } };
    let content = html! {
        h1 { "Edit " code { (marked(&action.call.tool_id())) } }
        p.quiet { "Saving makes a new revision and runs nothing. You then see what changed, and can approve it." }
        @if let Some(problem) = &problem { p.notice.bad role="alert" { (marked(&problem.detail)) } }
        @if !fields.is_empty() {
            form method="post" action=(here) {
                (version_fields(visit, action))
                @for field in &fields { (field.render(typed_fields, fault_of(field.name).as_deref())) }
                (buttons)
            }
        }
        details open[typed_json.is_some() || fields.is_empty()] {
            summary { "Edit as JSON" }
            form method="post" action=(here) {
                (version_fields(visit, action))
                label for="json" { "All arguments" }
                textarea #json name="json" rows="12" spellcheck="false" autocapitalize="off"
                    aria-invalid=[typed_json.map(|_| "true")]
                {
                    (typed_json.map_or_else(|| json::pretty(&arguments), str::to_owned))
                }
                (buttons)
            }
        }
    };
    visit.page("Edit", Frame { status: problem.as_ref().map(Problem::status), ..Frame::default() }, content)
}
