//! Form fields for a tool's arguments, from its input schema, and the way back from what was typed.

use maud::{Markup, html};
use serde_json::Value;

use super::values::marked;
use super::visit::Fields;
use crate::action::{MASK, Object};
use crate::formats::json;

pub struct Field<'a> {
    pub name: &'a str,
    /// Its position names it in the form, since an argument's name may be anything.
    index: usize,
    schema: &'a Value,
    current: Option<&'a Value>,
    is_required: bool,
}

#[derive(PartialEq)]
enum Widget {
    Text,
    /// A number, a list or anything else, written as JSON.
    Json,
    Choice(Vec<Value>),
}

/// The arguments that the call has, then the ones that it could have.
pub fn of<'a>(arguments: &'a Object, schema: &'a Value) -> Vec<Field<'a>> {
    let optional = schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, _)| name)
        .filter(|name| !arguments.contains_key(*name));
    let field = |(index, name): (usize, &'a String)| Field {
        name,
        index,
        schema: &schema["properties"][name],
        current: arguments.get(name),
        is_required: schema["required"]
            .as_array()
            .is_some_and(|required| required.iter().any(|listed| listed == name)),
    };
    arguments.keys().chain(optional).enumerate().map(field).collect()
}

/// Text as a browser would send it back untouched.
fn as_posted(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n").replace('\0', "\u{fffd}")
}

impl Field<'_> {
    fn widget(&self) -> Widget {
        let options = self.schema["enum"]
            .as_array()
            .cloned()
            .or_else(|| (self.schema["type"] == "boolean").then(|| vec![true.into(), false.into()]));
        let takes_text = self
            .schema
            .get("type")
            .map_or(self.current.is_some_and(Value::is_string), |kind| kind == "string");
        match options {
            Some(options) if self.current.is_none_or(|current| options.contains(current)) => {
                Widget::Choice(options)
            }
            _ if takes_text && self.current.is_none_or(Value::is_string) => Widget::Text,
            _ => Widget::Json,
        }
    }

    fn key(&self) -> String {
        format!("field{}", self.index)
    }

    fn initial(&self) -> String {
        self.current.map_or(String::new(), |current| match self.widget() {
            Widget::Choice(_) => current.to_string(),
            Widget::Json if current != MASK => json::pretty(current),
            Widget::Text | Widget::Json => json::plain(current),
        })
    }

    /// `typed` is the form that was refused, whose text is kept.
    pub fn render(&self, typed: Option<&Fields>, fault: Option<&str>) -> Markup {
        let (key, initial) = (self.key(), self.initial());
        let text = typed.and_then(|form| form.raw(&key)).unwrap_or(&initial);
        let (invalid, notes, omit) = (fault.map(|_| "true"), format!("{key}-notes"), format!("{key}-omit"));
        let kind = self.schema["type"]
            .as_str()
            .filter(|kind| matches!(*kind, "number" | "integer"))
            .unwrap_or("JSON");
        html! {
            div.field {
                label for=(key) {
                    (marked(self.name))
                    @if self.widget() == Widget::Json { " " small { (kind) } }
                    @if !self.is_required { " " small { "optional" } }
                }
                @if let Widget::Choice(options) = self.widget() {
                    select id=(key) name=(key) aria-invalid=[invalid] aria-describedby=(notes) {
                        @if !self.is_required || self.current.is_none() { option value="" { "(left out)" } }
                        @for option in options {
                            @let written = option.to_string();
                            option value=(written) selected[written == text] {
                                (crate::formats::text::one_line(&json::plain(&option)))
                            }
                        }
                    }
                } @else {
                    @let rows = (text.lines().count() + text.len() / 60).clamp(1, 16);
                    textarea id=(key) name=(key) rows=(rows) spellcheck="false" autocapitalize="off"
                        aria-invalid=[invalid] aria-describedby=(notes)
                    {
                        "\n" (text)
                    }
                }
                div id=(notes) {
                    @if let Some(fault) = fault { p.fault { (marked(fault)) } }
                    @if let Some(description) = self.schema["description"].as_str() {
                        p.quiet { (marked(description)) }
                    }
                }
                @if self.widget() == Widget::Text && self.current.is_some() && !self.is_required {
                    @let is_omitted = typed.is_some_and(|form| form.get(&omit).is_some());
                    label.choice {
                        input type="checkbox" name=(omit) checked[is_omitted];
                        span { "Leave this argument out" }
                    }
                }
            }
        }
    }

    /// The argument's new value; `None` leaves it out. What was not touched stays exactly as it was.
    pub fn read(&self, form: &Fields) -> Result<Option<Value>, String> {
        if form.get(&format!("{}-omit", self.key())).is_some() {
            return Ok(None);
        }
        let Some(typed) =
            form.raw(&self.key()).map(as_posted).filter(|typed| *typed != as_posted(&self.initial()))
        else {
            return Ok(self.current.cloned());
        };
        match self.widget() {
            Widget::Text if self.initial().contains("\r\n") => Ok(Some(typed.replace('\n', "\r\n").into())),
            Widget::Text => Ok(Some(typed.into())),
            _ if typed.trim().is_empty() => Ok(None),
            _ => json::parse_to_store(typed.as_bytes()).map(Some).map_err(|error| match self.schema["type"]
                .as_str()
            {
                Some("number" | "integer") => "is not a number: write it plainly, as in 1200.50".into(),
                _ => format!("is not valid JSON: {error}"),
            }),
        }
    }
}
