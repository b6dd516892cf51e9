//! The pages. They are rendered here and work without JavaScript; a script only keeps them current.
//! GET and HEAD change nothing, since chat apps fetch links.

mod action;
mod dashboard;
mod diff;
mod edit;
mod evidence;
mod fields;
mod grants;
mod layout;
mod lists;
mod pair;
mod review;
mod trust;
mod values;
mod visit;

use std::sync::Arc;

use axum::Router;
use axum::routing::{MethodRouter, get, post};
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use tokio::sync::Notify;

pub use self::visit::{Page, Visit};
use super::Web;
use super::problem::Problem;
use crate::action::Secret;

fn asset(kind: &'static str, content: &'static str) -> MethodRouter<Arc<Web>> {
    get(async move || ([(CONTENT_TYPE, kind), (CACHE_CONTROL, "max-age=300")], content))
}

fn frame() -> Router<Arc<Web>> {
    Router::new()
        .route("/assets/style.css", asset("text/css; charset=utf-8", include_str!("../assets/style.css")))
        .route("/assets/live.js", asset("text/javascript; charset=utf-8", include_str!("../assets/live.js")))
        .route("/assets/icon.svg", asset("image/svg+xml", include_str!("../assets/icon.svg")))
        .fallback(async |visit: Visit| {
            visit.trouble(&Problem::new(
                StatusCode::NOT_FOUND,
                "There is no such page. If you followed a link, it may have been cut short.",
            ))
        })
}

/// What a signed link opens.
pub fn routes_for_links() -> Router<Arc<Web>> {
    frame()
        .route("/r/{token}", get(review::show).post(review::decide))
        .route("/r/{token}/edit", get(edit::show).post(edit::save))
        .route("/r/{token}/reveal", post(review::reveal))
}

/// The page with which a phone shows that it reaches this machine.
pub fn routes_for_trial(code: Secret, opened: Arc<Notify>) -> Router<Arc<Web>> {
    frame().route(
        "/hello/{code}",
        get(async move |visit, offered| pair::greet_phone(&visit, offered, &code, &opened)),
    )
}

pub fn routes() -> Router<Arc<Web>> {
    routes_for_links()
        .route("/", get(async |visit: Visit| visit.redirect("inbox")))
        .route("/pair/{code}", get(pair::show))
        .route("/pair", post(pair::confirm))
        .route("/inbox", get(lists::inbox).post(lists::decide_many))
        .route("/history", get(lists::history))
        .route("/dashboard", get(dashboard::show))
        .route("/trust", get(trust::show).post(trust::change))
}
