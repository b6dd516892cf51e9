//! Durations and sizes, as people write them.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::SpanRelativeTo;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;

use crate::action::GrantScope;

/// `90` (seconds), `90s`, `1h30m`, `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Period(pub Duration);

/// `4096` (bytes), `512KiB`, `32 MB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Size(pub usize);

const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

impl Period {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let invalid = || format!("`{written}` is not a duration\nwrite it as 90 (seconds), 90s, 1h30m or 7d");
        // A capital M is months to some and minutes to others.
        if written.trim_end().ends_with('M') && !written.contains(['H', 'T']) {
            return Err(invalid());
        }
        let text = written.trim().to_lowercase();
        let text = if text.parse::<f64>().is_ok() { text + "s" } else { text };
        let span: jiff::Span = text.parse().map_err(|_| invalid())?;
        let duration = span
            .to_duration(SpanRelativeTo::days_are_24_hours())
            .ok()
            .and_then(|signed| signed.try_into().ok());
        duration.filter(|duration| *duration <= CENTURY).map(Self).ok_or_else(invalid)
    }
}

/// `run`, `always`, or a duration.
pub fn grant_scope(text: &str) -> Result<GrantScope, String> {
    match text.trim().to_lowercase().as_str() {
        "run" => Ok(GrantScope::Run),
        "always" => Ok(GrantScope::Always),
        period => period
            .parse()
            .ok()
            .and_then(|Period(period)| (!period.is_zero()).then_some(GrantScope::For(period)))
            .ok_or_else(|| "A grant is for `run`, for a duration such as `1h`, or for `always`.".into()),
    }
}

const UNITS: [(&str, usize); 7] = [
    ("GiB", 1 << 30),
    ("MiB", 1 << 20),
    ("KiB", 1 << 10),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("KB", 1000),
    ("B", 1),
];

impl FromStr for Size {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let text = written.trim();
        let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let unit = if unit.is_empty() { "B" } else { unit.trim() };
        let factor = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit));
        let bytes = factor.and_then(|(_, factor)| digits.parse::<usize>().ok()?.checked_mul(*factor));
        bytes
            .filter(|bytes| *bytes > 0)
            .map(Self)
            .ok_or_else(|| format!("`{written}` is not a size\nwrite it as 4096 (bytes), 512KiB or 32MiB"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, factor) =
            UNITS.into_iter().find(|(_, factor)| self.0.is_multiple_of(*factor)).unwrap_or(("B", 1));
        write!(f, "{} {name}", self.0 / factor)
    }
}

macro_rules! written_as_text {
    ($($unit:ident: $example:literal),*) => {$(
        impl TryFrom<String> for $unit {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl JsonSchema for $unit {
            fn schema_name() -> Cow<'static, str> {
                stringify!($unit).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": ["string", "number"], "examples": [$example] })
            }
        }
    )*};
}

written_as_text!(Period: "1h30m", Size: "32MiB");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        for (text, millis) in [
            ("90", 90_000),
            ("90s", 90_000),
            ("1h30m", 5_400_000),
            ("1H 30M", 5_400_000),
            ("7d", 604_800_000),
            ("0", 0),
            ("0.5", 500),
            ("250ms", 250),
            ("2 hours", 7_200_000),
        ] {
            assert_eq!(text.parse(), Ok(Period(Duration::from_millis(millis))), "{text}");
        }
        for text in ["", "soon", "-5s", "3M", "1 month", "inf", "9999999999999d"] {
            assert!(text.parse::<Period>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes() {
        for (text, bytes, shown) in [
            ("4096", 4096, "4 KiB"),
            ("32MiB", 32 << 20, "32 MiB"),
            ("5 mb", 5_000_000, "5 MB"),
            ("7B", 7, "7 B"),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)));
            assert_eq!(Size(bytes).to_string(), shown);
        }
        assert!(["", "0", "big", "1.5MB"].iter().all(|text| text.parse::<Size>().is_err()));
    }
}
