//! `devices`, `grants` and `pins`.

use std::sync::Arc;

use serde_json::json;

use super::args::{Format, Pins, Revocable, Revoke};
use super::output::{self, BOLD, WARN};
use super::{Result, terminal};
use crate::action::Grant;
use crate::formats::{json, text, time};
use crate::gate::{Device, Gate, Pin};

pub async fn devices(gate: &Arc<Gate>, options: Revocable) -> Result {
    if let Some(Revoke::Revoke { id }) = options.command {
        let device = gate.devices.revoke(id, gate.people.at_command_line()?).await?;
        say!("Revoked: {}", text::one_line(&format!("{} of {}.", device.label, device.owner.reviewer.name)));
        return Ok(());
    }
    let row = |device: Device| {
        [
            device.id,
            device.owner.reviewer.name,
            device.label,
            time::stamp(device.paired_at),
            time::stamp(device.expires_at),
        ]
    };
    let rows: Vec<_> = gate.devices.list().await?.into_iter().map(row).collect();
    if options.format.json {
        let entry = |[id, reviewer, label, paired_at, expires_at]: &[String; 5]| {
            json!({
                "id": id,
                "reviewer": reviewer,
                "label": label,
                "paired_at": paired_at,
                "expires_at": expires_at,
            })
        };
        return output::json(&rows.iter().map(entry).collect::<Vec<_>>());
    }
    if rows.is_empty() {
        say!("No browser is signed in. `countersign pair` adds one.");
    } else {
        output::table(["ID", "REVIEWER", "BROWSER", "PAIRED", "EXPIRES"], rows);
    }
    Ok(())
}

pub async fn grants(gate: &Arc<Gate>, options: Revocable) -> Result {
    if let Some(Revoke::Revoke { id }) = options.command {
        say!(
            "Revoked: {}.",
            text::one_line(&gate.trust.revoke_grant(id, gate.people.at_command_line()?).await?.describe())
        );
        return Ok(());
    }
    let grants = gate.trust.grants().await?;
    if options.format.json {
        let entry = |grant: &Grant| {
            json!({
                "id": grant.id,
                "tool_id": grant.tool_id,
                "granted_by": grant.by.reviewer.name,
                "scope": grant.describe(),
                "agent": grant.agent.as_ref().map(|agent| &agent.name),
                "run_id": grant.run,
                "created_at": time::stamp(grant.created_at),
                "expires_at": grant.expires_at.map(time::stamp),
            })
        };
        return output::json(&grants.iter().map(entry).collect::<Vec<_>>());
    }
    if grants.is_empty() {
        say!("No grant is in force. `countersign approve ID --grant run` makes one.");
    } else {
        output::table(
            ["ID", "BY", "SCOPE"],
            grants.iter().map(|grant| [grant.id.clone(), grant.by.reviewer.name.clone(), grant.describe()]),
        );
        say!("{}", Grant::NOTE_ON_SERVERS);
    }
    Ok(())
}

fn print_change(gate: &Gate, pin: &Pin) {
    say!("{BOLD}{}{BOLD:#} has changed:", text::one_line(&pin.tool_id));
    output::diff(&json::pretty(&pin.accepted), &json::pretty(&pin.changed));
    if let Some(reason) = pin.needs_an_admin(&gate.rules()) {
        say!("{WARN}Take care: {}.{WARN:#}", text::one_line(&reason));
    }
    say!();
}

pub async fn pins(gate: &Arc<Gate>, command: Option<Pins>, format: Format) -> Result {
    let pins = gate.trust.pins().await?;
    let mut changed: Vec<_> = pins.iter().filter(|pin| pin.changed.is_some()).collect();
    let Some(Pins::Accept { tools, yes }) = command else {
        if format.json {
            return output::json(&pins);
        }
        for pin in &changed {
            print_change(gate, pin);
        }
        let advice =
            if changed.is_empty() { "" } else { " Calls to those are held until `countersign pins accept`." };
        say!("{} pinned, {} changed.{advice}", text::count(pins.len(), "tool"), changed.len());
        return Ok(());
    };
    terminal::require("pins accept")?;
    let names = |name: &String, pin: &Pin| {
        pin.tool_id.as_str() == name || pin.tool_id.parts().is_some_and(|(alias, _)| alias == name)
    };
    if let Some(name) = tools.iter().find(|name| !changed.iter().any(|pin| names(name, pin))) {
        return Err(format!("`{name}` has no change to accept").into());
    }
    changed.retain(|pin| tools.is_empty() || tools.iter().any(|name| names(name, pin)));
    for pin in &changed {
        print_change(gate, pin);
    }
    let (by, number) = (gate.people.at_command_line()?.approver()?, text::count(changed.len(), "change"));
    if let Some(reason) = changed.iter().find_map(|pin| pin.objection(&gate.rules(), by.human().reviewer())) {
        return Err(
            format!("Not allowed: {reason}. Accept others with `countersign pins accept TOOL`.").into()
        );
    }
    if !changed.is_empty() && !yes && !terminal::confirm(&format!("Accept {number}?")).await {
        return Err("Nothing was accepted.".into());
    }
    gate.trust
        .accept_pins(
            changed.iter().filter_map(|pin| Some((pin.tool_id.clone(), pin.change_digest()?))).collect(),
            by,
        )
        .await?;
    say!("Accepted {number}.");
    Ok(())
}
