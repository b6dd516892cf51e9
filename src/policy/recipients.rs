//! Whom a mail goes to, and which of them stand out.

use indexmap::{IndexMap, IndexSet};
use serde_json::Value;

use super::{Meaning, Unless, domain, is_among};
use crate::action::Weight;

const RECIPIENTS: &str = "to cc bcc recipient recipients";

pub struct Recipient<'a> {
    pub address: &'a str,
    pub is_hidden: bool,
    pub weight: Weight,
    /// Follows the address in a sentence.
    pub remark: String,
}

/// The addresses in an argument as they are written, each with whether it gets a hidden copy.
pub fn named_in<'a>(argument: &str, values: &[&'a Value]) -> Vec<(&'a str, bool)> {
    if !is_among(argument, RECIPIENTS) {
        return Vec::new();
    }
    let texts =
        values.iter().filter_map(|value| value.as_str()).flat_map(|text| text.split([',', ';', '\n']));
    let is_hidden = is_among(argument, "bcc");
    texts.map(str::trim).filter(|text| text.contains('@')).map(|text| (text, is_hidden)).collect()
}

/// Leaves out those at a domain to which some rule lets mail go. Without such a rule, the domain that most of them
/// share is taken for the usual one.
pub fn weigh<'a>(written: &[(&'a str, bool)], exceptions: &[&Unless]) -> Vec<Recipient<'a>> {
    let (own, usual) = (own_domains(exceptions), usual_domain(written));
    let weigh = |&(text, is_hidden): &(&'a str, bool)| {
        let (weight, remark) = match (own.as_slice(), &usual) {
            ([], Some(usual)) if domain_of(text) != *usual => {
                (Weight::Caution, format!(", unlike the others at {usual}"))
            }
            ([], _) => (if is_hidden { Weight::Caution } else { Weight::Plain }, String::new()),
            _ if domain::is_among(text, &own) => return None,
            _ => (Weight::Danger, format!(", outside {}", own.join(" and "))),
        };
        Some(Recipient { address: bare(text), is_hidden, weight, remark })
    };
    written.iter().filter_map(weigh).collect()
}

/// Without its display name, which can pose as an address.
fn bare(text: &str) -> &str {
    text.strip_suffix('>').and_then(|rest| rest.rsplit_once('<')).map_or(text, |(_, address)| address)
}

fn domain_of(text: &str) -> String {
    bare(text).rsplit('@').next().unwrap_or_default().to_lowercase()
}

fn usual_domain(written: &[(&str, bool)]) -> Option<String> {
    let mut counts = IndexMap::<_, usize>::new();
    for (text, _) in written {
        *counts.entry(domain_of(text)).or_default() += 1;
    }
    let usual = counts.into_iter().find(|(_, count)| count * 2 > written.len());
    usual.map(|(domain, _)| domain).filter(|domain| domain.len() < 256)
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
