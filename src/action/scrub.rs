//! Finds secret values in text that may repeat them, such as a result or a log line.

use std::collections::HashSet;
use std::ops::Range;

use memchr::memmem::Finder;
use serde_json::Value;

use super::Object;

pub const MASK: &str = "[redacted]";

/// A shorter value would match all over any text.
const SHORTEST: usize = 3;

/// The most spellings that are searched for. With more, all text is hidden.
const MOST: usize = 2048;

/// The most bytes that are compared for one value. What lies beyond is hidden.
const MOST_WORK: usize = 1 << 30;

#[derive(Default)]
pub struct Secrets {
    known: HashSet<String>,
    finders: Vec<Finder<'static>>,
    is_full: bool,
}

impl Secrets {
    /// Adds a text, also in the spellings that it has inside JSON, HTML and a URL.
    pub fn add(&mut self, secret: &str) {
        if secret.len() < SHORTEST || self.is_full || self.known.contains(secret) {
            return;
        }
        let quoted = Value::from(secret).to_string();
        let in_json = &quoted[1..quoted.len() - 1];
        let in_html =
            secret.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
        let in_form: String = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
        for spelling in
            [secret, in_json, &ascii_only(in_json), &in_html, &in_form, &in_form.replace('+', "%20")]
        {
            if self.known.insert(spelling.to_owned()) {
                self.finders.push(Finder::new(spelling).into_owned());
            }
        }
        self.is_full = self.finders.len() > MOST;
    }

    /// There are too many to search for, so all text is hidden.
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// The text with each stretch of secrets replaced by one mask; `None` if it has none. Only the
    /// text as it came is searched, so a mask is never masked again.
    pub fn scrub(&self, text: &str) -> Option<String> {
        if self.is_full && text.len() >= SHORTEST {
            return Some(MASK.into());
        }
        let mut hidden = Vec::new();
        for finder in &self.finders {
            for start in finder.find_iter(text.as_bytes()) {
                hidden.resize(text.len(), false);
                hidden[start..start + finder.needle().len()].fill(true);
            }
        }
        let pieces = stretches(&hidden).map(|(range, is_hidden)| if is_hidden { MASK } else { &text[range] });
        (!hidden.is_empty()).then(|| pieces.collect())
    }

    /// Scrubs every key, text and number in a value.
    pub fn scrub_value(&self, value: &mut Value) {
        if !self.finders.is_empty() {
            self.scrub_within(value, &mut 0);
        }
    }

    fn scrub_within(&self, value: &mut Value, work: &mut usize) {
        let scrub = |text: &str, work: &mut usize| {
            *work += (text.len() + 16) * self.finders.len();
            if *work > MOST_WORK { Some(MASK.to_owned()) } else { self.scrub(text) }
        };
        let scrubbed = match value {
            Value::String(text) => scrub(text, work),
            Value::Number(number) => scrub(number.as_str(), work),
            Value::Null | Value::Bool(_) => None,
            Value::Array(items) => {
                for item in items {
                    self.scrub_within(item, work);
                }
                None
            }
            Value::Object(fields) => {
                let mut kept = Object::new();
                for (key, mut field) in std::mem::take(fields) {
                    self.scrub_within(&mut field, work);
                    let key = scrub(&key, work).unwrap_or(key);
                    // Two keys can become the same, and neither field may be lost.
                    let key = if kept.contains_key(&key) { format!("{key} {}", kept.len()) } else { key };
                    kept.insert(key, field);
                }
                *fields = kept;
                None
            }
        };
        if let Some(text) = scrubbed {
            *value = text.into();
        }
    }
}

/// Each run of equal flags, with its place.
fn stretches(flags: &[bool]) -> impl Iterator<Item = (Range<usize>, bool)> {
    let mut end = 0;
    flags.chunk_by(PartialEq::eq).map(move |run| {
        end += run.len();
        (end - run.len()..end, run[0])
    })
}

/// As Python writes JSON by default.
fn ascii_only(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => escaped.push(byte.into()),
            _ => escaped += &format!("\\u{unit:04x}"),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn secrets(texts: &[&str]) -> Secrets {
        let mut secrets = Secrets::default();
        for text in texts {
            secrets.add(text);
        }
        secrets
    }

    #[test]
    fn a_mask_is_not_masked_again_and_overlapping_secrets_become_one() {
        assert_eq!(
            secrets(&["red", "act", "ted", "red"]).scrub("a red act").unwrap(),
            "a [redacted] [redacted]"
        );
        assert_eq!(secrets(&["abcd", "cdef"]).scrub("é abcdefabcd é").unwrap(), "é [redacted] é");
        assert_eq!(secrets(&["ab", "xyz"]).scrub("ab"), None);
    }

    #[test]
    fn keys_and_numbers_are_scrubbed_and_no_field_is_lost() {
        let mut value = json!({ "1234": 1, "5678": [91234], "n": 12 });
        secrets(&["1234", "5678"]).scrub_value(&mut value);
        assert_eq!(value, json!({ "[redacted]": 1, "[redacted] 1": ["9[redacted]"], "n": 12 }));
    }

    #[test]
    fn too_many_secrets_hide_all_text() {
        let mut many = Secrets::default();
        for n in 0..=MOST {
            assert!(!many.is_full());
            many.add(&format!("pin-{n}"));
        }
        assert_eq!(many.scrub("anything").unwrap(), MASK);
    }
}
