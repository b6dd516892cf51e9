# Approval for work that does not pass through the proxy: a delegation, and a tool in the agent's own process.
schema_version: "1.0.0"
metadata:
  id: support_agent
  name: Support agent
  version: "1.0.0"
  description: Answers tickets and refunds orders
interface:
  input:
    type: object
    properties:
      customer: { type: string }
      tier: { type: string }
  output: { type: string }
execution_policy: { id: x-countersign.proxy, config: {} }

action_space:
  local_agents:
    - alias: mailer
      source_type: python
      source: delegation.py
      approval:
        message_template: "Let {{agent_alias}} write to {{parent.input.customer}}?"
        condition: { args_match: { parent.input.tier: enterprise } }
  local_tools:
    - alias: refund
      approval:
        message_template: "Refund {{tool_args.amount}} on order {{tool_args.order}}?"

x-countersign:
  servers: {}
  listen: "${GATE_ADDRESS:-127.0.0.1:7373}"
  user: alice
  reviewers:
    - { name: alice, roles: [admin], token: "${ALICE_TOKEN}" }
  agents:
    - { name: support_bot, token: "${AGENT_TOKEN}", on_behalf_of: alice }
