//! Adds the gate's notes to a server's result, where the client's model will read them.

use serde_json::{Value, json};

use crate::action::{Action, Object};
use crate::gate::fits_schema;
use crate::proxy::session::Request;

const KEY: &str = "countersign";

/// What a client does with a result's text when there is structured content too.
#[derive(PartialEq)]
pub enum TextHandling {
    Reads,
    /// Any client might drop it, and an edit is too important to miss.
    MayDrop,
    Drops,
}

impl TextHandling {
    pub fn of(request: &Request, action: &Action) -> Self {
        match (request.habits().drops_text, &action.original) {
            (true, _) => Self::Drops,
            (false, Some(_)) => Self::MayDrop,
            (false, None) => Self::Reads,
        }
    }
}

/// `schema` is what the client holds the structured content to.
pub fn add(result: &mut Value, notes: &[String], schema: &Value, text: TextHandling) {
    if notes.is_empty() {
        return;
    }
    let Some(fields) = result.as_object_mut() else { return };
    let Value::Array(content) = fields.entry("content").or_insert_with(|| json!([])) else { return };
    let mut content = std::mem::take(content);
    let block = |text: String| json!({ "type": "text", "text": text });
    let structured =
        fields.get("structuredContent").filter(|value| !value.is_null() && text != TextHandling::Reads);
    if let Some(structured) = structured.cloned() {
        let (own, note) = (structured.as_object(), notes.join(" "));
        let fits = |noted: &Object| fits_schema(noted, schema);
        let in_text = || match text {
            TextHandling::Drops => after_text(own?, &content, &note).filter(fits),
            _ => None,
        };
        match own.and_then(|own| under_key(own, &note)).filter(fits).or_else(in_text) {
            Some(noted) => fields["structuredContent"] = noted.into(),
            // A client takes a result without its structured content only as an error.
            None if text == TextHandling::Drops => {
                fields.shift_remove("structuredContent");
                if fields.insert("isError".into(), true.into()).is_none_or(|was| was != true) {
                    let why =
                        "THE CALL SUCCEEDED. This is marked as an error only so that you see the note below.";
                    content.insert(0, block(why.into()));
                }
                content.push(block(structured.to_string()));
            }
            None => {}
        }
    }
    content.extend(notes.iter().map(|note| block(format!("Countersign: {note}"))));
    fields.insert("content".into(), content.into());
}

fn under_key(structured: &Object, note: &str) -> Option<Object> {
    let mut noted = structured.clone();
    noted.insert(KEY.into(), note.into()).is_none().then_some(noted)
}

/// Many servers only repeat their text in the structured content.
fn after_text(structured: &Object, content: &[Value], note: &str) -> Option<Object> {
    let mut noted = structured.clone();
    let text = content.iter().find_map(|block| block["text"].as_str())?;
    let copy = noted.values_mut().find(|value| **value == text)?;
    *copy = format!("{text}\n\nCountersign: {note}").into();
    Some(noted)
}
