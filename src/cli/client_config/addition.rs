//! Something that is added to a client's config, and can be taken out again whatever else has changed.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::at;
use crate::clients::keys::TOOL_LISTS;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Addition {
    /// To the list at these keys.
    Item(Vec<String>, Value),
    Key(Vec<String>, Value),
}

/// The object at these keys, made if need be. `None` if something else is in the way.
fn make<'a>(content: &'a mut Value, keys: &[String], empty: Value) -> Option<&'a mut Value> {
    let (last, above) = keys.split_last()?;
    let parent = above
        .iter()
        .try_fold(content, |value, key| Some(value.as_object_mut()?.entry(key).or_insert(json!({}))))?;
    Some(parent.as_object_mut()?.entry(last).or_insert(empty))
}

impl Addition {
    pub fn item(keys: &[&str], item: impl Into<Value>) -> Self {
        Self::Item(keys.iter().map(|key| (*key).to_owned()).collect(), item.into())
    }

    pub fn key(keys: &[&str], value: impl Into<Value>) -> Self {
        Self::Key(keys.iter().map(|key| (*key).to_owned()).collect(), value.into())
    }

    pub fn parts(&self) -> (&[String], &Value) {
        let (Self::Item(keys, value) | Self::Key(keys, value)) = self;
        (keys, value)
    }

    /// A key counts whatever its value.
    pub fn is_in(&self, content: &Value) -> bool {
        match self {
            Self::Item(keys, item) => at(content, keys).as_array().is_some_and(|list| list.contains(item)),
            Self::Key(keys, _) => !at(content, keys).is_null(),
        }
    }

    /// False if the content has it already, or has no place for it.
    pub fn add_to(&self, content: &mut Value) -> bool {
        match self {
            Self::Item(keys, item) => {
                let list = make(content, keys, json!([])).and_then(Value::as_array_mut);
                list.filter(|list| !list.contains(item)).map(|list| list.push(item.clone())).is_some()
            }
            Self::Key(keys, value) => {
                at(content, keys).is_null() && make(content, keys, value.clone()).is_some()
            }
        }
    }

    /// Also removes what was made only to hold it, which `before` did not have.
    pub fn remove_from(&self, content: &mut Value, before: &Value) {
        let (keys, own) = self.parts();
        for depth in (0..keys.len()).rev() {
            let parent = keys[..depth].iter().try_fold(&mut *content, |value, key| value.get_mut(key));
            let Some(parent) = parent.and_then(Value::as_object_mut) else { continue };
            let (key, is_last) = (&keys[depth], depth + 1 == keys.len());
            if let (Self::Item(..), true, Some(Value::Array(list))) = (self, is_last, parent.get_mut(key)) {
                list.retain(|item| item != own);
            }
            // An empty list of tools offers none, and a missing one offers all.
            let is_tool_list = TOOL_LISTS.contains(&key.as_str());
            let is_ours = |value: &Value| {
                *value == json!({}) || (*value == json!([]) && !is_tool_list) || (is_last && value == own)
            };
            if parent.get(key).is_some_and(is_ours) && at(before, &keys[..=depth]).is_null() {
                parent.shift_remove(key);
            }
        }
    }
}
