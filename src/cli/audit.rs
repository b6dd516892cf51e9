//! `audit verify` and `audit export`.

use std::sync::Arc;

use serde_json::{Value, json};

use super::Result;
use super::args::{ExportFormat, Format};
use super::output::{self, GOOD};
use crate::action::{ChainLink, Head};
use crate::formats::{json, text};
use crate::gate::{Gate, Verified};

const COLUMNS: [&str; 8] = ["seq", "at", "kind", "action_id", "actor", "proof", "detail", "mac"];

pub async fn verify(gate: &Arc<Gate>, earlier: Option<Head>, format: Format) -> Result {
    match gate.audit.verify(earlier).await? {
        Verified::Intact(head) if format.json => {
            output::json(&json!({ "intact": true, "events": head.seq, "head": head.to_string() }))
        }
        Verified::Intact(head) => {
            say!(
                "{GOOD}The audit trail is intact:{GOOD:#} {}.\nhead: {head}",
                text::count(head.seq, "event")
            );
            say!("Keep the head elsewhere. With --head, a later check also finds a cut tail.");
            Ok(())
        }
        Verified::Broken(fault) => {
            if format.json {
                output::json(&json!({ "intact": false, "fault": fault }))?;
            }
            Err(format!("the audit trail is broken: {fault}").into())
        }
    }
}

/// A spreadsheet runs a cell that starts like a formula, and shows one that starts with `'` as text.
fn cell(value: &Value) -> String {
    let cell = match value {
        Value::Null => String::new(),
        Value::Object(_) => output::escape_json(&value.to_string()),
        other => text::one_line(&json::plain(other)),
    };
    if cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
        format!("'{cell}")
    } else {
        cell
    }
}

fn csv_line(cells: [impl AsRef<[u8]>; COLUMNS.len()]) -> Result<Vec<u8>> {
    // Quoted throughout, so that a spreadsheet that splits at semicolons makes no new cell of a part.
    let mut writer =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(Vec::new());
    writer.write_record(cells)?;
    Ok(writer.into_inner().map_err(|error| error.into_error())?)
}

fn line(link: &ChainLink, format: ExportFormat) -> Result<Vec<u8>> {
    let mut event = json!(
        link.event()
            .map_err(|_| format!("event {} is unreadable; run `countersign audit verify`", link.seq))?
    );
    event["mac"] = link.mac.as_str().into();
    match format {
        ExportFormat::Jsonl => Ok((output::escape_json(&event.to_string()) + "\n").into_bytes()),
        ExportFormat::Csv => csv_line(COLUMNS.map(|column| cell(&event[column]))),
    }
}

pub async fn export(gate: &Arc<Gate>, format: ExportFormat, mut after: u64) -> Result {
    if format == ExportFormat::Csv {
        output::raw(&csv_line(COLUMNS)?)?;
    }
    loop {
        let links = gate.audit.chain_after(after).await?;
        let lines = links.iter().map(|link| line(link, format)).collect::<Result<Vec<_>>>()?;
        match links.last() {
            Some(last) if output::raw(&lines.concat())? => after = last.seq,
            _ => return Ok(()),
        }
    }
}
