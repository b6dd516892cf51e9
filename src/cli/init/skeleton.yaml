# Countersign's policy: which of an agent's tool calls need a human's approval.
#
#   countersign check                      lists each tool's rule
#   countersign explain SERVER TOOL ARGS   judges one call
#
# To ask only sometimes, give a tool a condition:
#
#   - name: transfer
#     approval:
#       message_template: "Send {{tool_args.amount}} to {{tool_args.to}}?"
#       condition: { args_match: { amount: { gt: 100 } } }
#
# A stricter rule applies at once, and a looser one after the IDE restarts its servers.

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
  # Each ${VARIABLE} is set in the IDE's entry for Countersign, which keeps secrets out of this file.
  # That entry's --only names the servers that the IDE gets.
  servers: {}
  state_dir: STATE_DIR
