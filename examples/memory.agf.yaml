# The official memory server: only forgetting is held, and a desktop pop-up says so.

schema_version: "1.0.0"
metadata:
  id: memory_agent
  name: Memory agent
  version: "1.0.0"
  description: Keeps a knowledge graph
interface: { input: { type: object }, output: { type: object } }
execution_policy: { id: x-countersign.proxy, config: {} }

action_space:
  mcp_servers:
    - alias: memory
      allowed_tools:
        - { name: "delete_*", approval: true }
        - "*"

x-countersign:
  servers:
    memory: { command: npx, args: [-y, "@modelcontextprotocol/server-memory"] }
  notify:
    - { name: desktop, type: command, command: notify-send, args: [Countersign, A call needs your approval] }
