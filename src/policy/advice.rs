//! Rules that work as they are written, and probably not as they were meant. Only `check` tells of these.

use serde_json::Value;

use super::argument_names::likely_meaning;
use super::{Case, Check, Demand, Lint, Literal, Meaning, Operator, Policy, Schema, Trigger, Truth};
use crate::action::Risk;
use crate::effects::{self, Surroundings};

const SQL_VERBS: [&str; 7] = ["select", "insert", "update", "delete", "drop", "alter", "truncate"];

impl Policy {
    /// About the rules over one tool. The call's arguments do not matter.
    pub fn advice(&self, case: Case<'_>) -> Vec<Lint> {
        let target = self.target(case.call.kind, &case.call.server);
        let own = target.into_iter().flat_map(|target| target.approvals(&case.call.tool));
        let risk = self.risk(case);
        let own = own.filter_map(|applied| Some((applied.approval.trigger.as_ref()?, "x-unless")));
        let triggers = own.chain(self.rules_over(case, &risk).map(|rule| (&rule.trigger, "unless")));
        let mut advice: Vec<_> = triggers
            .flat_map(|(trigger, key)| leaks(trigger, key, &case.definition["inputSchema"]))
            .collect();
        let around = Surroundings::new(&self.ground, &case.call.folders);
        for (_, demand) in self.exceptions(case).into_iter().flat_map(|unless| unless.demands()) {
            advice.extend(unread(demand));
            let allowance = demand.meaning.as_ref().and_then(Meaning::allowance);
            for folder in
                allowance.into_iter().flat_map(|allowance| allowance.reads.iter().chain(&allowance.writes))
            {
                if !around.folder(folder).is_some_and(|path| around.is_folder(&path)) {
                    let help = "a relative one starts at the folder in which the client starts the gate";
                    advice.push(Lint::new(
                        &demand.check.place,
                        format!("there is no folder `{folder}` here"),
                        help.into(),
                    ));
                }
            }
        }
        advice
    }

    /// Rules about a risk that only an effect gives, in a policy that reads no command or statement.
    pub fn rules_without_effects(&self) -> Vec<Lint> {
        let entries = self.targets.iter().flat_map(|target| target.entries.iter().flatten());
        let approvals = self
            .targets
            .iter()
            .flat_map(|target| &target.approval)
            .chain(entries.flat_map(|entry| &entry.approval));
        let triggers = approvals
            .flat_map(|approval| &approval.trigger)
            .chain(self.rules.iter().map(|rule| &rule.trigger));
        let mut demands = triggers.flat_map(|trigger| &trigger.unless).flat_map(|unless| unless.demands());
        if demands.any(|(_, demand)| demand.reads_effects()) {
            return Vec::new();
        }
        let is_of_effects_only = |tag: &&String| {
            *tag != Risk::DESTRUCTIVE
                && effects::TAGS.contains(&tag.as_str())
                && !self.risks.iter().any(|declared| declared.risk.tags.contains(tag))
        };
        let lint = |rule: &super::Rule| {
            let tag = rule.selector.risk_tags.iter().find(is_of_effects_only)?;
            let message =
                format!("no call gets the tag `{tag}`, since no rule says which argument is a command");
            let help = "give the tool an `x-unless`, or this rule an `unless`, with `shell: read_only`";
            Some(Lint::new(&rule.place, message, help.into()))
        };
        self.rules.iter().filter_map(lint).collect()
    }
}

/// The checks of a condition that a call can step around. `key` is what an exception is called there.
fn leaks(trigger: &Trigger, key: &str, schema: &Value) -> Vec<Lint> {
    if trigger.condition.is_always() {
        return Vec::new();
    }
    let leak = |check: &Check| {
        let name = &check.key;
        let (message, matcher) = match language_of(check).map(weakness) {
            Some((message, matcher)) => (message.into(), matcher),
            None if can_be_left_out(check, schema) => (
                format!("`{name}` is optional, and a call that leaves it out is not held by this check"),
                "…",
            ),
            None => return None,
        };
        let help = format!(
            "say when to pass in place of `condition`: `{key}: {{ args_match: {{ {name}: {matcher} }} }}`"
        );
        Some(Lint::new(&check.place, message, help))
    };
    trigger.condition.checks().filter_map(leak).collect()
}

/// What a pattern cannot tell of a language, and the matcher that can.
fn weakness(language: &str) -> (&'static str, &'static str) {
    match language {
        "sql" => {
            ("a pattern cannot tell what SQL does: `SELECT 1; DROP TABLE t` may pass", "{ sql: read_only }")
        }
        "shell" => {
            ("a pattern cannot tell what a command does: `ls; rm -r x` may pass", "{ shell: read_only }")
        }
        _ => ("a pattern cannot tell where a path leads: `a/../b` is not in `a`", "{ within: . }"),
    }
}

/// Whether a pattern has no wildcard, and each dot in it comes before a letter.
fn cannot_step_up(pattern: &str) -> bool {
    let pattern = pattern.replace("[.]", r"\.");
    let (mut characters, mut previous) = (pattern.chars().peekable(), '[');
    while let Some(mut character) = characters.next() {
        let is_safe = match character {
            '.' | '^' => false,
            // A range such as `!-~` has the dot in it, and so may a class such as `[:punct:]`.
            '-' => previous > '.' || characters.peek() == Some(&']'),
            ':' => previous != '[',
            '\\' => {
                character = characters.next().unwrap_or_default();
                match character {
                    '.' => characters.peek().is_some_and(|next| next.is_alphanumeric()),
                    // Before a letter, a backslash names a class such as `\S`.
                    escaped => escaped.is_ascii_punctuation(),
                }
            }
            _ => true,
        };
        if !is_safe {
            return false;
        }
        previous = character;
    }
    true
}

/// An exception that takes a command, a statement or a path for plain text.
fn unread(Demand { check, meaning }: &Demand) -> Option<Lint> {
    if meaning.is_some() {
        return None;
    }
    let language = likely_meaning(&check.key)?.name();
    let (mut message, matcher) = weakness(language);
    match &check.matcher.0[..] {
        [Operator::Is(Literal::Text(text))] if text == "read_only" => {
            message = "this matches only the very text `read_only`"
        }
        [Operator::Whole(pattern, _)] if language == "within" && cannot_step_up(pattern) => return None,
        operators if operators.iter().any(|own| matches!(own, Operator::Whole(..))) => {}
        _ => return None,
    }
    Some(Lint::new(&check.place, message.into(), format!("write `{}: {matcher}`", check.key)))
}

/// What a pattern is tried on, by its own words or by the argument's name.
fn language_of(check: &Check) -> Option<&'static str> {
    let pattern = check.matcher.0.iter().find_map(|operator| match operator {
        Operator::Pattern(pattern) => Some(pattern.as_str().to_lowercase()),
        _ => None,
    })?;
    let verbs = SQL_VERBS.iter().filter(|verb| pattern.contains(*verb)).count();
    let is_query = ["query", "statement"].contains(&check.key.as_str());
    likely_meaning(&check.key)
        .map(|meaning| meaning.name())
        .or((verbs > 2 || (is_query && verbs > 0)).then_some("sql"))
}

fn can_be_left_out(check: &Check, schema: &Value) -> bool {
    let root = Schema(schema);
    root.names().any(|name| name == check.key)
        && !root.required().any(|name| name == check.key)
        && root.default_of(&check.key, schema).is_none()
        && check.matcher.test_missing() == Truth::False
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_pattern_that_may_take_two_dots_can_step_up() {
        for pattern in [r"/home/a\$b\+c/\.claude/[a-z\-]+[.]md", r"C:[\\/]a \(1\)[\\/]\.claude", r"a\^b"] {
            assert!(cannot_step_up(pattern), "{pattern}");
        }
        for pattern in [r"a/[!-~]+", r"a/[\!-\~]+", r"a/[\--\/a-z]+", "a/[[:print:]]+"] {
            assert!(!cannot_step_up(pattern), "{pattern}");
        }
        for pattern in ["a/.*", "a/[^x]+", r"a/\S+", r"a/\.\./b", r"a/[a-z\.]+", r"a\\.+", r"a/\x2e+"] {
            assert!(!cannot_step_up(pattern), "{pattern}");
        }
    }
}
