//! Liveness, readiness and Prometheus metrics. Labels hold tool ids, and never an argument.

use std::fmt::Write;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;

use super::Web;
use crate::gate::Figures;

/// Probes come by whatever name the orchestrator likes, so only the metrics have the Host check.
pub fn routes(web: &Arc<Web>) -> Router {
    let metrics = get(metrics).layer(from_fn_with_state(web.clone(), super::guard::check));
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", metrics)
        .with_state(web.clone())
}

async fn ready(State(web): State<Arc<Web>>) -> (StatusCode, &'static str) {
    match web.gate.reports.version().await {
        _ if web.closing.is_cancelled() => (StatusCode::SERVICE_UNAVAILABLE, "shutting down\n"),
        Ok(_) => (StatusCode::OK, "ready\n"),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "the store is unavailable\n"),
    }
}

/// Name, type, help, and each sample's extra label and value.
type Family = (&'static str, &'static str, &'static str, fn(&Figures) -> Vec<(&'static str, f64)>);

const PER_TOOL: [Family; 7] = [
    ("actions_waiting", "gauge", "Actions that wait for a decision.", |tool| vec![("", tool.waiting as f64)]),
    ("actions_total", "counter", "Calls that were held or denied.", |tool| vec![("", tool.requested as f64)]),
    ("calls_passed_total", "counter", "Calls that policy let through.", |tool| {
        vec![("", tool.passed as f64)]
    }),
    ("decisions_total", "counter", "How actions were settled.", |tool| {
        let settled = [
            (r#",decision="approved""#, tool.approved),
            (r#",decision="granted""#, tool.granted),
            (r#",decision="rejected""#, tool.rejected),
        ];
        settled
            .into_iter()
            .chain([(r#",decision="expired""#, tool.expired), (r#",decision="cancelled""#, tool.cancelled)])
            .map(|(label, count)| (label, count as f64))
            .collect()
    }),
    ("outcomes_total", "counter", "How released calls ended.", |tool| {
        [
            (r#",outcome="executed""#, tool.executed),
            (r#",outcome="failed""#, tool.failed),
            (r#",outcome="outcome_unknown""#, tool.outcome_unknown),
        ]
        .map(|(label, count)| (label, count as f64))
        .into()
    }),
    ("answers_total", "counter", "Decisions by humans.", |tool| vec![("", tool.answered as f64)]),
    ("answer_seconds_total", "counter", "The time that those decisions took.", |tool| {
        vec![("", tool.answer_millis as f64 / 1000.0)]
    }),
];

async fn metrics(State(web): State<Arc<Web>>) -> impl IntoResponse {
    let overview = web.gate.reports.overview().await.ok();
    let mut text = String::new();
    let mut family = |name: &str, kind: &str, help: &str, samples: Vec<(String, f64)>| {
        let _ = writeln!(text, "# HELP countersign_{name} {help}\n# TYPE countersign_{name} {kind}");
        text.extend(samples.iter().map(|(labels, value)| format!("countersign_{name}{labels} {value}\n")));
    };
    family(
        "store_up",
        "gauge",
        "Whether the store answers.",
        vec![(String::new(), f64::from(u8::from(overview.is_some())))],
    );
    if let Some(overview) = overview {
        family(
            "notifications_queued",
            "gauge",
            "Messages that wait for their channel.",
            vec![(String::new(), overview.undelivered as f64)],
        );
        for (name, kind, help, samples) in PER_TOOL {
            let labelled = overview.by_declared_tool.iter().flat_map(|(tool, figures)| {
                let tool = tool.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
                samples(figures)
                    .into_iter()
                    .map(move |(extra, value)| (format!("{{tool=\"{tool}\"{extra}}}"), value))
            });
            family(name, kind, help, labelled.collect());
        }
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}
