//! Figures: the totals, decisions over time, and each tool.

use std::time::Duration;

use jiff::Timestamp;
use maud::{Markup, html};

use super::layout::Frame;
use super::values::marked;
use super::{Page, Visit};
use crate::formats::time;
use crate::gate::Figures;

/// Each part of a bar: its class, its name, and its count.
fn parts(day: &Figures) -> [(&'static str, &'static str, u64); 4] {
    [
        ("good", "approved", day.approved),
        ("granted", "by grant", day.granted),
        ("bad", "rejected", day.rejected),
        ("calm", "expired or cancelled", day.expired + day.cancelled),
    ]
}

fn percent(rate: Option<f64>) -> String {
    rate.map_or("–".into(), |rate| format!("{:.0}%", rate * 100.0))
}

fn response_time(figures: &Figures) -> String {
    figures
        .mean_response_seconds()
        .map_or("–".into(), |seconds| time::rough(Duration::from_secs_f64(seconds.max(1.0))))
}

fn chart(days: &[(Timestamp, Figures)]) -> Markup {
    const SLOT: usize = 26;
    const FLOOR: f64 = 130.0;
    const TALLEST: f64 = 112.0;
    let total = |day: &Figures| parts(day).iter().map(|part| part.2).sum::<u64>();
    let scale = TALLEST / days.iter().map(|(_, day)| total(day)).max().unwrap_or(0).max(1) as f64;
    let in_words = days.iter().filter(|(_, day)| total(day) > 0).map(|(start, day)| {
        format!(
            "{}: {}",
            start.strftime("%b %-d"),
            parts(day).map(|(_, name, count)| format!("{count} {name}")).join(", ")
        )
    });
    html! {
        svg.chart viewBox={ "0 0 " (days.len() * SLOT) " 148" } role="img"
            aria-label={ "Decisions per day. " (in_words.collect::<Vec<_>>().join(". ")) }
        {
            @for (index, (start, day)) in days.iter().enumerate() {
                @let (left, parts) = (index * SLOT, parts(day));
                @let filled = parts.iter().enumerate().filter(|(_, part)| part.2 > 0);
                @for (position, (class, name, count)) in filled {
                    @let stacked: u64 = parts[..=position].iter().map(|part| part.2).sum();
                    rect class=(class) x=(left + 3) width=(SLOT - 6)
                        y=(FLOOR - stacked as f64 * scale) height=(*count as f64 * scale)
                    {
                        title { (count) " " (name) }
                    }
                }
                @if total(day) > 0 {
                    text x=(left + SLOT / 2) y=(FLOOR - total(day) as f64 * scale - 4.0) { (total(day)) }
                }
                text x=(left + SLOT / 2) y="144" { (start.strftime("%-d").to_string()) }
            }
            line x1="0" x2=(days.len() * SLOT) y1=(FLOOR) y2=(FLOOR) {}
        }
        ul.legend { @for (class, name, _) in parts(&Figures::default()) { li class=(class) { (name) } } }
    }
}

fn tool_row(visit: &Visit, tool_id: &str, figures: &Figures) -> Markup {
    let encoded: String = url::form_urlencoded::byte_serialize(tool_id.as_bytes()).collect();
    let counts = [
        ("passed", figures.passed),
        ("held", figures.requested),
        ("approved", figures.approved),
        ("by grant", figures.granted),
        ("rejected", figures.rejected),
        ("expired", figures.expired),
    ];
    html! {
        li.row { div {
            a.question href={ (visit.to("history")) "?tool=" (encoded) } { code { (marked(tool_id)) } }
            dl.figures {
                @for (name, count) in counts { div { dt { (name) } dd { (count) } } }
                div { dt { "to decide" } dd { (response_time(figures)) } }
            }
        } }
    }
}

pub async fn show(visit: Visit) -> Page {
    visit
        .answer(async |visit| {
            visit.reviewer()?;
            let overview = visit.web.gate.reports.overview().await?;
            let mut tools: Vec<_> = overview.by_tool.iter().collect();
            tools.sort_by_key(|(_, figures)| std::cmp::Reverse(figures.requested));
            let today = overview.by_day.last().map_or(0, |(_, today)| today.requested);
            let tiles = [
                ("Waiting", overview.totals.waiting.to_string()),
                ("Held today", today.to_string()),
                ("Approved", percent(overview.totals.approval_rate())),
                ("Time to decide", response_time(&overview.totals)),
            ];
            let content = html! {
                h1 { "Dashboard" }
                dl.tiles { @for (name, value) in tiles { div { dt { (name) } dd { (value) } } } }
                section {
                    h2 { "Decisions per day " small { "last " (overview.by_day.len()) " days, UTC" } }
                    (chart(&overview.by_day))
                }
                section {
                    h2 { "Tools" }
                    @if tools.is_empty() { p.empty { "No calls yet." } }
                    ul.rows { @for (tool_id, figures) in tools { (tool_row(visit, tool_id, figures)) } }
                }
            };
            Ok(visit.page("Dashboard", Frame::default(), content))
        })
        .await
}
