//! The workspace in which each surface is tried.

use crate::support::*;

/// A workspace whose user is bob, so that every surface can speak for him, the chat too.
pub struct Scene {
    pub world: World,
    pub agent: Agent,
    /// A second window of the same agent, for the surfaces that need a client of their own.
    pub chat: Option<Agent>,
    pub service: Mock,
    /// Its URL is in the variable `NTFY`.
    pub ntfy: Ntfy,
    /// In the arguments of the call that is being looked at.
    tag: String,
    pub clicks: i64,
}

impl Scene {
    pub fn new(settings: fn(&Mock) -> Value) -> Self {
        let rule = |tool: &str, approvers: Value| json!({ "name": tool, "match": { "tool": tool }, "approvers": approvers });
        let rules = json!([
            rule("legal", json!({ "roles": ["legal"], "allow_requester": true })),
            rule("others", json!({ "allow_requester": false })),
            rule("pair", json!({ "quorum": 2, "allow_requester": true })),
        ]);
        let (service, ntfy) = (Mock::accepting(), Ntfy::start());
        let helper = json!({ "alias": "helper", "source": "h", "approval": true });
        let world = World::new()
            .env("NTFY", &ntfy.url)
            .with_agents()
            .governed(rules)
            .with(json!({ "user": "bob", "approvals": { "hold": 0 } }))
            .with(settings(&service))
            .patched(json!({ "action_space": { "local_agents": [helper] } }));
        list_tools(&world, "Harmless.");
        Self { agent: world.agent(), world, chat: None, service, ntfy, tag: String::new(), clicks: 0 }
    }

    pub fn tagged(&mut self, mut arguments: Value) -> Value {
        self.tag = format!("case-{}-end", self.world.get("/approvals")["total"]);
        let mut tagged = json!({ "tag": self.tag });
        merge(&mut tagged, arguments.take());
        tagged
    }

    pub fn hold(&mut self, tool: &str, arguments: Value, meta: Value) -> String {
        let arguments = self.tagged(arguments);
        self.agent.result("tools/call", json!({ "name": tool, "arguments": arguments, "_meta": meta })).id()
    }

    pub fn votes(&self, id: &str) -> Vec<Value> {
        self.world.action(id)["votes"].as_array().unwrap().clone()
    }

    pub fn cancel(&self, id: &str) {
        self.world.api("alice", &format!("DELETE /approvals/{id}"), Value::Null).is(200);
    }

    pub fn ran(&self) -> usize {
        self.world.ran().iter().filter(|arguments| arguments["tag"] == self.tag).count()
    }

    pub fn await_messages(&self) {
        until("the outbox to empty", || {
            Response::get(&self.world.url("/metrics")).body.contains("notifications_queued 0")
        });
    }

    /// The latest message about the call, once the channel has been sent all that there is.
    pub fn message(&self) -> String {
        self.await_messages();
        let mut messages = self.service.received().into_iter().rev();
        messages
            .find(|message| message.body.contains(&self.tag))
            .map(|message| message.body)
            .unwrap_or_default()
    }

    pub fn chat(&mut self, revision: &str, capabilities: Value) -> &mut Agent {
        self.chat.get_or_insert_with(|| self.world.agent_of(revision, capabilities))
    }
}

pub fn list_tools(world: &World, description: &str) {
    let tool = |name: &str| {
        json!({
            "name": name,
            "description": if name == "plain" { description } else { "" },
            "inputSchema": { "type": "object" },
        })
    };
    world.write(
        "upstreams/up.tools",
        &json!(["read", "legal", "others", "pair", "plain"].map(tool)).to_string(),
    );
}
