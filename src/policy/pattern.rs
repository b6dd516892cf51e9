//! A name in which `*` stands for any run of characters.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamePattern {
    text: String,
    is_exact: bool,
}

impl NamePattern {
    pub fn new(text: impl Into<String>) -> Self {
        let text = text.into();
        Self { is_exact: !text.contains('*'), text }
    }

    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// `transfer` of `bank.transfer` or `bank__transfer`, which is how reviewers and agents know the tool.
    pub fn without_server(&self, server: &str) -> Option<Self> {
        let (start, rest) = self.text.split_at_checked(server.len())?;
        let name = rest.strip_prefix('.').or_else(|| rest.strip_prefix("__"))?;
        start.eq_ignore_ascii_case(server).then(|| Self::new(name))
    }

    pub fn matches_in_any_case(&self, name: &str) -> bool {
        if self.is_exact() {
            self.text.eq_ignore_ascii_case(name)
        } else {
            Self::new(self.text.to_ascii_lowercase()).matches(&name.to_ascii_lowercase())
        }
    }

    pub fn matches(&self, name: &str) -> bool {
        let Some((prefix, tail)) = (!self.is_exact).then(|| self.text.split_once('*')).flatten() else {
            return self.text == name;
        };
        let (middle, suffix) = tail.rsplit_once('*').unwrap_or(("", tail));
        let inner = name.strip_prefix(prefix).and_then(|rest| rest.strip_suffix(suffix));
        middle.split('*').try_fold(inner, |rest, part| Some(Some(rest?.split_once(part)?.1))).is_some()
    }
}

impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_is_the_only_special_character() {
        let cases = [
            ("*", "", true),
            ("get_*", "get_a", true),
            ("get_*", "forget_a", false),
            ("*_file", "read_files", false),
            ("a*b*c", "a-b-b-c", true),
            ("a*b*c", "a-c", false),
            ("ab*ba", "aba", false),
            ("a.c", "abc", false),
            ("Read", "read", false),
        ];
        for (pattern, name, expected) in cases {
            assert_eq!(NamePattern::new(pattern).matches(name), expected, "{pattern} on {name}");
        }
    }
}
