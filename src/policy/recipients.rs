//! Whom a mail goes to, and which of them stand out.

use indexmap::{IndexMap, IndexSet};
use serde_json::Value;

use super::phrases::Phrase;
use super::{Meaning, Unless, domain, is_among};
use crate::action::Weight;
use crate::formats::text;

const RECIPIENTS: &str = "to cc bcc recipient recipients forward";

/// The addresses in an argument as they are written, each with whether it gets a hidden copy.
pub fn named_in<'a>(argument: &str, value: &'a Value) -> Vec<(&'a str, bool)> {
    match value {
        // Such as a filter's `action.forward`.
        Value::Object(fields) => fields.iter().flat_map(|(name, value)| named_in(name, value)).collect(),
        _ if !is_among(argument, RECIPIENTS) => Vec::new(),
        Value::Array(items) => items.iter().flat_map(|item| named_in(argument, item)).collect(),
        other => {
            let (texts, is_hidden) =
                (other.as_str().unwrap_or_default().split([',', ';', '\n']), is_among(argument, "bcc"));
            texts.map(str::trim).filter(|text| text.contains('@')).map(|text| (text, is_hidden)).collect()
        }
    }
}

/// Leaves out those at a domain to which some rule lets mail go. Without such a rule nobody is known to be an outsider,
/// so each of several domains gets a line, the rarest first.
pub fn weigh<'a>(written: &[(&'a str, bool)], exceptions: &[&Unless]) -> Vec<(Phrase, &'a str)> {
    let (own, mut counts, mut written) =
        (own_domains(exceptions), IndexMap::<_, usize>::new(), written.to_vec());
    for (text, _) in &written {
        *counts.entry(domain_of(text)).or_default() += 1;
    }
    written.sort_by_cached_key(|(text, _)| counts[&domain_of(text)]);
    let weigh = |(text, is_hidden): (&'a str, bool)| {
        let (weight, after) = match own.as_slice() {
            [] if counts.len() > 1 => (Weight::Caution, format!(" (the domain {})", domain_of(text))),
            [] => (if is_hidden { Weight::Caution } else { Weight::Plain }, String::new()),
            _ if domain::is_among(text, &own) => return None,
            _ => (Weight::Danger, format!(", outside {}", own.join(" and "))),
        };
        let before = if is_hidden { "a hidden copy is addressed to " } else { "addressed to " };
        Some((Phrase { after, ..Phrase::new(weight, before) }, bare(text)))
    };
    written.into_iter().filter_map(weigh).collect()
}

/// Without its display name. One with two addresses stays whole, since servers differ on which counts.
fn bare(text: &str) -> &str {
    let inner = text.strip_suffix('>').and_then(|rest| rest.rsplit_once('<'));
    inner.filter(|(name, _)| !name.contains('@')).map_or(text, |(_, address)| address)
}

fn domain_of(address: &str) -> String {
    text::cut_in_the_middle(&bare(address).split_once('@').unwrap_or_default().1.to_lowercase(), 100)
}

fn own_domains(exceptions: &[&Unless]) -> Vec<String> {
    let mut domains = IndexSet::new();
    for (_, demand) in exceptions.iter().flat_map(|unless| unless.demands()) {
        if let Some(Meaning::Domain(names)) = &demand.meaning
            && is_among(&demand.check.key, RECIPIENTS)
        {
            domains.extend(names.iter().cloned());
        }
    }
    domains.into_iter().collect()
}
