# Countersign's policy: which of an agent's tool calls need a human's approval.
#
#   countersign check                      lists each tool's rule
#   countersign explain SERVER TOOL ARGS   judges one call
#   countersign replay                     proposes rules from what you always approve
#
# To be asked less, say when a call passes:
#
#   - name: start_process
#     approval:
#       x-unless:
#         args_match: { command: { shell: { writes: ["."], runs: [cargo test] } } }
#         ignore: [timeout_ms]    # any argument that is not named holds the call
#
# A stricter rule applies at once, and a looser one after the client restarts its servers. A hook reads
# this file at every call.

schema_version: "1.0.0"
metadata:
  id: WORKSPACE
  name: IDE agents
  version: "1.0.0"
  description: The MCP servers of an IDE, behind an approval gate
interface: { input: { type: object }, output: { type: object } }
execution_policy: { id: x-countersign.proxy, config: {} }

action_space:
  mcp_servers: []

x-countersign:
  # A server with a `client_entry` has its command, URL and secrets in that client's config.
  servers: {}
  state_dir: STATE_DIR
