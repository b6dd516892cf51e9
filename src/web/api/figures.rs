//! Figures, sweeping, and an admin's switch for one tool.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, Body, Path};
use crate::action::ToolId;
use crate::gate::Human;
use crate::web::Web;
use crate::web::problem::Problem;

#[derive(Serialize, JsonSchema)]
pub struct ToolStats {
    tool_id: ToolId,
    /// Calls that were held or denied.
    total_requests: u64,
    pending_count: u64,
    /// By a human.
    approved_count: u64,
    denied_count: u64,
    timeout_count: u64,
    /// Calls that policy let through, which are not among `total_requests`.
    bypassed_count: u64,
    /// By a grant.
    auto_approved_count: u64,
    cancelled_count: u64,
    /// The share of decided requests that were approved, from 0 to 1.
    success_rate: f64,
    /// Seconds from request to a human's decision.
    avg_response_time: f64,
}

#[derive(Serialize, JsonSchema)]
pub struct Summary {
    total_pending: u64,
    /// Within the hour.
    expiring_soon: u64,
    /// Since midnight UTC.
    total_today: u64,
    /// From 0 to 1.
    approval_rate: f64,
    /// In seconds.
    avg_response_time: f64,
}

#[derive(Serialize, JsonSchema)]
pub struct Cleanup {
    /// By this sweep. The gate also sweeps by itself.
    expired: u64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ToolApproval {
    /// True adds a gate and revokes the tool's grants. False removes that gate and grants for good.
    enabled: bool,
    /// Shortens how long the tool's actions wait.
    timeout_seconds: Option<std::num::NonZeroU32>,
}

#[derive(Serialize, JsonSchema)]
pub struct ToolApprovalSet {
    agent_id: String,
    tool_id: ToolId,
    enabled: bool,
    timeout_seconds: Option<u32>,
    grant_id: Option<String>,
}

pub async fn tool_stats(
    State(web): State<Arc<Web>>,
    _: Human,
    Path(tool_id): Path<ToolId>,
) -> Answer<ToolStats> {
    let figures = web.gate.reports.figures_of(&tool_id).await?.ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, "There is no such tool. A tool's id is alias.tool.")
    })?;
    Ok(Json(ToolStats {
        tool_id,
        total_requests: figures.requested,
        pending_count: figures.waiting,
        approved_count: figures.approved,
        denied_count: figures.rejected,
        timeout_count: figures.expired,
        bypassed_count: figures.passed,
        auto_approved_count: figures.granted,
        cancelled_count: figures.cancelled,
        success_rate: figures.approval_rate().unwrap_or_default(),
        avg_response_time: figures.mean_response_seconds().unwrap_or_default(),
    }))
}

pub async fn summary(State(web): State<Arc<Web>>, _: Human) -> Answer<Summary> {
    let overview = web.gate.reports.overview().await?;
    Ok(Json(Summary {
        total_pending: overview.totals.waiting,
        expiring_soon: overview.expiring_soon,
        total_today: overview.by_day.last().map_or(0, |(_, today)| today.requested),
        approval_rate: overview.totals.approval_rate().unwrap_or_default(),
        avg_response_time: overview.totals.mean_response_seconds().unwrap_or_default(),
    }))
}

pub async fn cleanup(State(web): State<Arc<Web>>, _: Human) -> Answer<Cleanup> {
    Ok(Json(Cleanup { expired: web.gate.maintenance.sweep().await? }))
}

pub async fn set_approval(
    State(web): State<Arc<Web>>,
    by: Human,
    Path((agent_id, tool_id)): Path<(String, ToolId)>,
    Body(body): Body<ToolApproval>,
) -> Answer<ToolApprovalSet> {
    if agent_id != web.gate.settings().workspace {
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            format!("This gate serves the agent `{}` (its metadata.id).", web.gate.settings().workspace),
        ));
    }
    let timeout_seconds = body.timeout_seconds.map(u32::from);
    let grant = web
        .gate
        .trust
        .set_tool_approval(
            tool_id.clone(),
            body.enabled,
            timeout_seconds.map(|seconds| Duration::from_secs(seconds.into())),
            by.approver()?,
        )
        .await?;
    Ok(Json(ToolApprovalSet {
        agent_id,
        tool_id,
        enabled: body.enabled,
        timeout_seconds,
        grant_id: grant.map(|grant| grant.id),
    }))
}
