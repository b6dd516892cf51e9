//! What an agent asks to do.

use std::path::{PathBuf, is_separator};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{ActionId, Digest, Object, Status, ToolId};
use crate::formats::json;

/// In a request's `_meta`: the caller's own name for a call. The server gets the action's id under it.
pub const IDEMPOTENCY_KEY: &str = "countersign/idempotency-key";

/// What is called. The proxy carries only MCP tools; for the rest, the host asks and acts itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    McpTool,
    LocalTool,
    LocalAgent,
    RemoteAgent,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    pub kind: Kind,
    /// The alias of the server, or of the local tool or agent.
    pub server: String,
    /// The upstream's or the client's own name for the tool, or the skill; the alias again where there is none.
    pub tool: String,
    pub arguments: Object,
    /// For an ask, the input of the agent that delegates.
    pub parent_input: Option<Object>,
    /// Schema versions 1 and 2 did not keep them.
    #[serde(default)]
    pub folders: Folders,
    /// The id of the client whose own tool this is. Its hook asks, and the client runs the call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
}

/// What the paths in a call are judged from. One that is not known covers nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Folders {
    /// What a rule means by `.`.
    pub project: Option<PathBuf>,
    /// Where a relative path starts.
    pub start: Option<PathBuf>,
    pub home: Option<PathBuf>,
}

impl Folders {
    /// A path for a sentence, without the project's own folder.
    pub fn shorten<'a>(&self, path: &'a str) -> &'a str {
        let project = self.project.as_ref().and_then(|project| project.to_str());
        let inside = project.and_then(|project| path.strip_prefix(project)?.strip_prefix(is_separator));
        inside.filter(|rest| !rest.is_empty() && !rest.starts_with(['/', '\\', '~'])).unwrap_or(path)
    }
}

impl Call {
    pub fn mcp(server: &str, tool: &str, arguments: Object) -> Self {
        Self {
            kind: Kind::McpTool,
            server: server.to_owned(),
            tool: tool.to_owned(),
            arguments,
            parent_input: None,
            folders: Folders::default(),
            client: None,
        }
    }

    /// The same target, in the same folders.
    pub fn without_arguments(&self) -> Self {
        Self {
            kind: self.kind,
            folders: self.folders.clone(),
            client: self.client.clone(),
            ..Self::mcp(&self.server, &self.tool, Object::new())
        }
    }

    /// `alias.tool`. Asks carry their kind too, since aliases are unique only within a kind.
    pub fn tool_id(&self) -> ToolId {
        let Self { server, tool, .. } = self;
        match self.kind {
            Kind::McpTool => ToolId::mcp(server, tool),
            Kind::LocalTool => format!("local_tools:{server}").into(),
            Kind::LocalAgent => format!("local_agents:{server}").into(),
            Kind::RemoteAgent => format!("remote_agents:{server}.{tool}").into(),
        }
    }

    /// For a reviewer: its id, after the name that a client has for its own tool.
    pub fn tool_in_words(&self) -> String {
        match self.client {
            Some(_) if self.tool != self.server => format!("{} ({})", self.tool, self.tool_id()),
            _ => self.tool_id().to_string(),
        }
    }

    /// The folder in which a client would run its own tool.
    pub fn working_folder(&self) -> Option<String> {
        self.client.as_ref().and(self.folders.start.as_ref()).map(|folder| folder.display().to_string())
    }

    /// Whether a client's call with these arguments does the same. A model words its `description` anew each time.
    pub fn does_the_same_with(&self, arguments: &Object) -> bool {
        json::differing(&self.arguments, arguments).iter().all(|name| *name == "description")
    }

    /// Equal for identical calls, whatever their key order.
    pub fn fingerprint(&self, workspace: &str) -> Digest {
        let Self { kind, server, tool, arguments, parent_input, folders, client } = self;
        let call = json!([workspace, kind, server, tool, arguments, parent_input]);
        // The same command is another call in another folder.
        Digest::of(&if client.is_some() { json!([call, client, folders.start]) } else { call })
    }
}

/// One of the calls that a run made before a held one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RecentCall {
    pub tool_id: ToolId,
    /// The name of the argument that matters most, and the start of its value.
    pub argument: Option<(String, String)>,
    /// `None` if it passed.
    pub action: Option<ActionId>,
    /// It went to the same `stateful` server as the held call, before that last started.
    pub is_of_earlier_instance: bool,
    /// Of that action, where it was looked up.
    #[serde(skip)]
    pub status: Option<Status>,
}
