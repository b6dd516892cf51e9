//! The names by which records refer to each other. Each is stored as plain text, and has a type of
//! its own so that one cannot be passed for another.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::id::{Digest, random_text};

macro_rules! names {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
        #[serde(transparent)]
        #[schemars(inline)]
        pub struct $name(String);

        impl $name {
            #[allow(dead_code, reason = "not every kind of name is needed as text")]
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl std::ops::Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                Self(text.to_owned())
            }
        }

        impl From<String> for $name {
            fn from(text: String) -> Self {
                Self(text)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    )*};
}

names! {
    /// One agent's calls, until it disconnects or falls idle.
    RunId;
    /// Where a call runs: its server's definition and working directory, and the client's roots.
    /// It is empty for an ask, which the gate does not carry out.
    Site;
    /// Equal for the same agent across connections.
    AgentKey;
    /// `alias.tool`.
    ToolId;
}

impl RunId {
    /// The run that is a client's session.
    pub fn of_session(agent: &AgentKey, session: &str) -> Self {
        Self(format!("run_{}", &Digest::of(&json!([agent, session])).as_str()[..20]))
    }

    pub fn random() -> Self {
        Self(format!("run_{}", random_text(14)))
    }
}

impl Site {
    pub fn new(definition: &Digest, roots: &[String]) -> Self {
        Self(Digest::of(&json!([definition, roots])).to_string())
    }
}

impl ToolId {
    pub fn mcp(alias: &str, tool: &str) -> Self {
        Self([alias, ".", tool].concat())
    }

    /// The alias and the tool's name. An alias holds no dot.
    pub fn parts(&self) -> Option<(&str, &str)> {
        self.0.split_once('.')
    }
}
