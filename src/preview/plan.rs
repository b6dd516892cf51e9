//! From a preview's rule and a held call to the calls that look.

use serde_json::Value;

use crate::action::{Digest, Found, Look, Mask, Object, Recipe};
use crate::effects::{Deed, Effect, sql};
use crate::formats::{json, text};
use crate::policy::{Case, Policy, Template, in_words, words_of};

/// In `says` and `warns`, it stands for what was found.
pub const RESULT: &str = "{{preview}}";

/// The name of the count in its query, by which it is found in the answer.
pub(super) const COUNT: &str = "rows_touched";

const MOST_COUNTS: usize = 5;
const LONGEST_VALUE: usize = 120;

/// One of a tool's previews.
pub struct Rule<'a> {
    pub tool: &'a str,
    pub arguments: &'a Object,
    pub title: Option<&'a str>,
    pub says: Option<&'a str>,
    /// The held call's argument with the SQL whose rows are counted.
    pub count: Option<&'a str>,
    /// The held call's argument that, if it is given, stands in for the result.
    pub overridden_by: Option<&'a str>,
    /// With its `pick` still a template, and without `title`, `says` and `count`.
    pub recipe: Recipe,
}

impl Rule<'_> {
    /// One look, or one for each statement that is counted.
    pub fn looks(self, policy: &Policy, case: Case<'_>, mask: &Mask) -> Vec<Look> {
        let agent = &policy.agent_id;
        let shown = |template: &str| {
            Template::new(template)
                .fill(agent, case, mask, |value| text::cut(&in_words(value), LONGEST_VALUE).into())
        };
        let as_pattern = |template: &String| {
            Template::new(template)
                .fill(agent, case, &Mask::default(), |value| regex::escape(&json::plain(value)))
        };
        // What a diff is of is nearly always the first argument that comes from the held call, such as a path.
        let subject = self.arguments.values().filter_map(Value::as_str).find(|text| text.contains("{{"));
        let subject = if self.recipe.diff.is_some() { subject } else { None };
        let mut recipe = Recipe {
            title: self.title.or(subject).map_or_else(|| self.tool.to_owned(), shown),
            says: self.says.iter().flat_map(|says| says.split(RESULT)).map(shown).collect(),
            pick: self.recipe.pick.as_ref().map(as_pattern),
            ..self.recipe
        };
        let arguments = filled(self.arguments, agent, case);
        // Without an argument, "there is no such thing" is about something else.
        if arguments.len() < self.arguments.len() {
            recipe.absent = None;
        }
        let given = self.overridden_by.and_then(|name| mask.apply(&case.call.arguments).shift_remove(name));
        let found = match given.as_ref().and_then(Value::as_str).filter(|value| !value.is_empty()) {
            Some(value) => {
                recipe.recheck = false;
                let text = text::cut(value, LONGEST_VALUE).into_owned();
                Found::Text { size: text.len(), digest: Digest::of_text(&text), text, secrets: Vec::new() }
            }
            None => Found::Pending,
        };
        let look = Look { tool: self.tool.to_owned(), arguments, recipe, found };
        match self.count {
            Some(argument) => counts(&look, argument, policy, case),
            None => vec![look],
        }
    }
}

/// An argument whose placeholder has no value is left out.
fn filled(fields: &Object, agent: &str, case: Case<'_>) -> Object {
    fn fill(value: &Value, agent: &str, case: Case<'_>) -> Option<Value> {
        match value {
            Value::String(template) => Template::new(template).value(agent, case),
            Value::Array(items) => Some(items.iter().filter_map(|item| fill(item, agent, case)).collect()),
            Value::Object(fields) => Some(filled(fields, agent, case).into()),
            other => Some(other.clone()),
        }
    }
    fields.iter().filter_map(|(name, value)| Some((name.clone(), fill(value, agent, case)?))).collect()
}

fn counts(model: &Look, argument: &str, policy: &Policy, case: Case<'_>) -> Vec<Look> {
    let Some(text) = case.call.arguments.get(argument).and_then(Value::as_str) else { return Vec::new() };
    let steps = sql::read(text, &policy.sql_options(case, argument));
    let (mut looks, mut changed) = (Vec::new(), Vec::<String>::new());
    for step in &steps {
        let query = step.rows.as_deref().unwrap_or_default().to_lowercase();
        // Some servers repeat the query in their answer, where the count's name could pose as the count.
        let is_sound = !query.contains(COUNT) && !words_of(&query).iter().any(|word| changed.contains(word));
        if let Some(rows) = step.rows.as_ref()
            && is_sound
            && looks.len() < MOST_COUNTS
        {
            let mut look = model.clone();
            look.arguments
                .insert(argument.to_owned(), format!("SELECT count(*) AS {COUNT} FROM {rows}").into());
            (look.recipe.count, look.recipe.title) = (Some(step.start), "the count of rows".into());
            looks.push(look);
        }
        // A count of today says nothing about a table that an earlier statement changes, and nothing at all after one
        // such as `ROLLBACK`, `USE` or `CALL`.
        for effect in &step.effects {
            match effect {
                Effect::Does { what: sql::BEGINS, .. } => {}
                Effect::Does { deed: Deed::ChangesData | Deed::Destroys, subject, .. } => {
                    changed.extend(words_of(&subject.to_lowercase()));
                }
                _ => return looks,
            }
        }
    }
    looks
}
