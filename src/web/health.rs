//! Liveness, readiness and Prometheus metrics. Labels hold tool ids, and never an argument.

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

/// A metric that has a sample for each tool, or several that one more label tells apart.
struct PerTool {
    name: &'static str,
    help: &'static str,
    label: Option<&'static str>,
    samples: fn(&Figures) -> Vec<(&'static str, f64)>,
}

const PER_TOOL: [PerTool; 7] = [
    PerTool {
        name: "actions_waiting",
        help: "Actions that wait for a decision.",
        label: None,
        samples: |tool| vec![("", tool.waiting as f64)],
    },
    PerTool {
        name: "actions_total",
        help: "Calls that were held or denied.",
        label: None,
        samples: |tool| vec![("", tool.requested as f64)],
    },
    PerTool {
        name: "calls_passed_total",
        help: "Calls that policy let through.",
        label: None,
        samples: |tool| vec![("", tool.passed as f64)],
    },
    PerTool {
        name: "decisions_total",
        help: "How actions were settled.",
        label: Some("decision"),
        samples: |tool| {
            vec![
                ("approved", tool.approved as f64),
                ("granted", tool.granted as f64),
                ("rejected", tool.rejected as f64),
                ("expired", tool.expired as f64),
                ("cancelled", tool.cancelled as f64),
                ("left_to_client", tool.left_to_client as f64),
            ]
        },
    },
    PerTool {
        name: "outcomes_total",
        help: "How released calls ended.",
        label: Some("outcome"),
        samples: |tool| {
            vec![
                ("executed", tool.executed as f64),
                ("failed", tool.failed as f64),
                ("outcome_unknown", tool.outcome_unknown as f64),
            ]
        },
    },
    PerTool {
        name: "answers_total",
        help: "Decisions by humans.",
        label: None,
        samples: |tool| vec![("", tool.answered as f64)],
    },
    PerTool {
        name: "answer_seconds_total",
        help: "The time that those decisions took.",
        label: None,
        samples: |tool| vec![("", tool.answer_millis as f64 / 1000.0)],
    },
];

/// In Prometheus's text format: a counter if its name says so, and otherwise a gauge.
fn family(name: &str, help: &str, samples: Vec<(Vec<(&str, &str)>, f64)>) -> String {
    if samples.is_empty() {
        return String::new();
    }
    let label = |(name, value): &(&str, &str)| {
        format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n"))
    };
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let mut text = format!("# HELP countersign_{name} {help}\n# TYPE countersign_{name} {kind}\n");
    for (labels, value) in samples {
        let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
        let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
        text += &format!("countersign_{name}{labels} {value}\n");
    }
    text
}

async fn metrics(State(web): State<Arc<Web>>) -> impl IntoResponse {
    let overview = web.gate.reports.overview().await.ok();
    let is_up = f64::from(u8::from(overview.is_some()));
    let mut families = vec![family("store_up", "Whether the store answers.", vec![(Vec::new(), is_up)])];
    if let Some(overview) = &overview {
        let queued = vec![(Vec::new(), overview.undelivered as f64)];
        families.push(family("notifications_queued", "Messages that wait for their channel.", queued));
        for PerTool { name, help, label, samples } in PER_TOOL {
            let labelled = overview.by_declared_tool.iter().flat_map(|(tool, figures)| {
                let labels =
                    move |kind| [("tool", &**tool)].into_iter().chain(label.zip(Some(kind))).collect();
                samples(figures).into_iter().map(move |(kind, value)| (labels(kind), value))
            });
            families.push(family(name, help, labelled.collect()));
        }
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], families.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tools_name_stays_one_label() {
        assert_eq!(
            family("x_total", "Help.", vec![(vec![("tool", "a\"} 1\nb\\")], 1.5)]),
            "# HELP countersign_x_total Help.\n# TYPE countersign_x_total counter\n\
             countersign_x_total{tool=\"a\\\"} 1\\nb\\\\\"} 1.5\n"
        );
    }
}
