//! Reads an Agent Format file's `action_space` into the owner's rules.

use super::condition::{self, unknown_keys};
use super::yaml::{Node, Yaml};
use super::{Diagnostic, Finding, unless};
use crate::action::Kind;
use crate::formats::text;
use crate::policy::{Approval, Entry, NamePattern, Target, Trigger};

/// One of the four lists, as the format defines it.
struct Section {
    key: &'static str,
    kind: Kind,
    keys: &'static [&'static str],
    /// The key of its allowlist, and the key that names an entry there.
    allowlist: Option<(&'static str, &'static str)>,
}

const SECTIONS: [Section; 4] = [
    Section {
        key: "mcp_servers",
        kind: Kind::McpTool,
        keys: &["alias", "server_ref", "description", "allowed_tools", "approval"],
        allowlist: Some(("allowed_tools", "name")),
    },
    Section {
        key: "local_tools",
        kind: Kind::LocalTool,
        keys: &["alias", "name", "description", "approval"],
        allowlist: None,
    },
    Section {
        key: "local_agents",
        kind: Kind::LocalAgent,
        keys: &["alias", "source_type", "source", "description", "approval", "memory_scope_strategy"],
        allowlist: None,
    },
    Section {
        key: "remote_agents",
        kind: Kind::RemoteAgent,
        keys: &["alias", "description", "input_modes", "output_modes", "allowed_skills", "approval"],
        allowlist: Some(("allowed_skills", "id")),
    },
];

pub fn read(action_space: &Node, findings: &mut Vec<Finding>) -> Result<Vec<Target>, Diagnostic> {
    action_space.fields()?;
    let mut reader = Reader { findings };
    let mut targets: Vec<Target> = Vec::new();
    for section in &SECTIONS {
        for node in action_space.get(section.key).map(Node::items).transpose()?.unwrap_or_default() {
            let target = reader.target(node, section)?;
            if let Some(first) =
                targets.iter().find(|other| other.kind == target.kind && other.alias == target.alias)
            {
                let error =
                    Diagnostic::new(&target.place, format!("the alias `{}` is used twice", target.alias));
                return Err(error
                    .help(format!("it is also at {}; merge the two entries, or rename one", first.place)));
            }
            targets.push(target);
        }
    }
    Ok(targets)
}

/// An `approval` that stands in no file. `None` if it has a mistake.
pub fn approval_from(written: &serde_json::Value) -> Option<Approval> {
    let approval = Reader { findings: &mut Vec::new() }.read_approval(&Node::from_json(written), "").ok();
    approval.filter(|approval| approval.doubt.is_none())
}

struct Reader<'a> {
    findings: &'a mut Vec<Finding>,
}

/// A key that an entry cannot do without.
fn required<'a>(node: &'a Node, key: &str, known: &[&str]) -> Result<&'a Node, Diagnostic> {
    node.fields()?;
    node.get(key).filter(|value| value.text().is_ok_and(|text| !text.trim().is_empty())).ok_or_else(|| {
        let missing = node.error(format!("this entry has no `{key}`")).help(format!("add `{key}: …`"));
        unknown_keys(node, known).into_iter().next().unwrap_or(missing)
    })
}

/// The unknown keys, and an `x-unless` that is misspelt or stands in the wrong place.
fn stray_keys(node: &Node, known: &[&str]) -> Vec<Diagnostic> {
    let mut stray = unknown_keys(node, known);
    for field in node.fields().unwrap_or_default().iter().filter(|field| !known.contains(&field.key.as_str()))
    {
        if field.key == unless::KEY {
            let misplaced =
                Diagnostic::new(&field.place, format!("`{}` belongs inside `approval`", unless::KEY));
            stray.push(misplaced.help("indent it under `approval:`."));
        } else if field.key.starts_with("x-") && text::is_slip(&field.key, unless::KEY) {
            stray.push(
                Diagnostic::new(&field.place, format!("unknown key `{}`", field.key))
                    .suggest(&field.key, &[unless::KEY]),
            );
        }
    }
    stray
}

impl Reader<'_> {
    /// Reports unknown keys. The format forbids refusing them, so what they may govern is held.
    fn doubt(&mut self, unknown: Vec<Diagnostic>, subject: &str) -> Option<String> {
        let first = unknown.first().map(Diagnostic::headline);
        let consequence = format!("Until then, every call to `{subject}` needs approval.");
        self.findings.extend(unknown.into_iter().map(|error| Finding::Fault(error.and(&consequence))));
        first
    }

    fn target(&mut self, node: &Node, section: &Section) -> Result<Target, Diagnostic> {
        let alias_node = required(node, "alias", section.keys)?;
        let alias = alias_node.text()?.trim();
        let invalid = || {
            alias_node.error(format!("`{alias}` is not a valid alias")).help(
                "use letters, digits and _, and do not start with a digit; `server_ref` can hold any name",
            )
        };
        if !alias.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-')) {
            return Err(invalid());
        }
        if alias.contains('-') || alias.starts_with(|c: char| c.is_ascii_digit()) {
            self.findings.push(Finding::Fault(invalid()));
        }
        let server_ref = node.get("server_ref").filter(|node| !node.is_null()).map(Node::text).transpose()?;
        let allowlist = section.allowlist.and_then(|(key, name_key)| Some((node.get(key)?, name_key)));
        Ok(Target {
            kind: section.kind,
            alias: alias.to_owned(),
            server_ref: server_ref.filter(|name| !name.is_empty()).map(str::to_owned),
            place: alias_node.place.clone(),
            doubt: self.doubt(stray_keys(node, section.keys), alias),
            approval: self.approval(node, alias)?,
            entries: allowlist.map(|(list, name_key)| self.entries(list, name_key)).transpose()?,
        })
    }

    fn entries(&mut self, list: &Node, name_key: &str) -> Result<Vec<Entry>, Diagnostic> {
        if list.is_null() {
            return Err(list
                .error("this list is blank, which could mean all or none")
                .help("write [] to allow nothing, or remove the key to allow everything"));
        }
        let mut entries: Vec<Entry> = Vec::new();
        for node in list.items()? {
            let keys = [name_key, "approval"];
            let name_node =
                if matches!(node.value, Yaml::Map(_)) { required(node, name_key, &keys)? } else { node };
            let name = name_node.text()?.trim();
            if let Some(first) = entries.iter().find(|entry| entry.name.as_str() == name) {
                let twice = name_node.error(format!("`{name}` is listed twice"));
                self.findings.push(Finding::Fault(twice.help(format!(
                    "it is also at {}; keep one. Until then, the stricter one counts.",
                    first.place
                ))));
            }
            entries.push(Entry {
                name: NamePattern::new(name),
                place: name_node.place.clone(),
                doubt: self.doubt(stray_keys(node, &keys), name),
                approval: self.approval(node, name)?,
            });
        }
        Ok(entries)
    }

    fn approval(&mut self, entry: &Node, subject: &str) -> Result<Option<Approval>, Diagnostic> {
        entry.get("approval").map(|node| self.read_approval(node, subject)).transpose()
    }

    fn read_approval(&mut self, node: &Node, subject: &str) -> Result<Approval, Diagnostic> {
        let mut approval = Approval {
            trigger: None,
            template: None,
            place: node.place.clone(),
            doubt: None,
            written: node.to_json(),
        };
        if !matches!(node.value, Yaml::Map(_)) {
            let required = node.boolean().map_err(|error| {
        error.help("`approval` is true, false, or a mapping with `message_template`, `condition` and `x-unless`")
    })?;
            approval.trigger = required.then(Trigger::always);
            return Ok(approval);
        }
        let (mut trigger, mut unknown) =
            (Trigger::always(), stray_keys(node, &["message_template", "condition", unless::KEY]));
        if let Some(node) = node.get("condition") {
            let (condition, more) = condition::condition(node)?;
            trigger.condition = condition;
            unknown.extend(more);
        }
        match node.get(unless::KEY).map(unless::read).transpose() {
            Ok(read) => trigger.unless = read,
            Err(mistake) => unknown.push(mistake),
        }
        if let Some(node) = node.get("message_template") {
            approval.template = Some(condition::template(node.text()?, &node.place, self.findings));
        }
        Ok(Approval { trigger: Some(trigger), doubt: self.doubt(unknown, subject), ..approval })
    }
}
