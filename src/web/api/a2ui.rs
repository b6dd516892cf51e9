//! An action as an A2UI 1.0 form, for hosts that draw their own widgets. A button's event carries
//! the fields of `POST /approvals/{id}/respond`, which the host sends with the reviewer's token.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use super::{Answer, Path};
use crate::action::{Action, Status};
use crate::formats::{text, time};
use crate::gate::{Audience, Human, Presentation, Room};
use crate::web::{Web, heavy};

const CATALOG: &str = "https://a2ui.org/specification/v1_0/catalogs/basic/catalog.json";

/// A2UI reads text as Markdown, in which a backslash makes any punctuation literal.
fn literal(text: &str) -> String {
    text::one_line(text)
        .chars()
        .flat_map(|c| c.is_ascii_punctuation().then_some('\\').into_iter().chain([c]))
        .collect()
}

pub async fn form(State(web): State<Arc<Web>>, _: Human, Path(id): Path<String>) -> Answer<Value> {
    let action = web.gate.reports.action(&id.as_str().into(), Audience::Reviewer).await?;
    Ok(Json(heavy::run(move || surface(&action)).await?))
}

fn surface(action: &Action) -> Value {
    let shown = Presentation::of(action).fit(Room::Unlimited);
    let mut lines = vec![shown.question.clone()];
    lines.extend(shown.sections().into_iter().flat_map(str::lines).map(str::to_owned));
    lines.push(action.standing());
    let is_open = action.status == Status::AwaitingApproval;
    lines.extend(is_open.then(|| format!("It expires at {}.", time::stamp(action.expires_at))));

    let label = |id: &str, text: &str| json!({ "id": id, "component": "Text", "text": literal(text) });
    let mut children: Vec<_> = (0..lines.len()).map(|index| format!("line_{index}")).collect();
    let mut components: Vec<_> = children.iter().zip(&lines).map(|(id, line)| label(id, line)).collect();
    if is_open {
        children.extend(["reason".into(), "buttons".into()]);
        components.push(json!({
            "id": "reason",
            "component": "TextField",
            "label": "Reason",
            "value": { "@path": "/reason" },
        }));
        let mut buttons = vec![("reject", "Reject", "rejected")];
        buttons.extend(shown.whole.map(|_| ("approve", "Approve", "approved")));
        let names: Vec<_> = buttons.iter().map(|(name, ..)| name).collect();
        components.push(json!({ "id": "buttons", "component": "Row", "children": names }));
        for (name, text, status) in buttons {
            let context = json!({
                "id": action.id,
                "status": status,
                "digest": action.digest,
                "reason": { "@path": "/reason" },
            });
            components.push(json!({
                "id": name,
                "component": "Button",
                "child": format!("{name}_label"),
                "action": { "event": { "name": name, "context": context } },
            }));
            components.push(label(&format!("{name}_label"), text));
        }
    }
    components.insert(0, json!({ "id": "root", "component": "Column", "children": children }));
    json!({
        "version": "1.0",
        "createSurface": {
            "surfaceId": action.id,
            "catalogId": CATALOG,
            "dataModel": { "reason": "" },
            "components": components,
        },
    })
}
