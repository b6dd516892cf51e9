# Two-person payments from the sample bank. The owner's rule asks for one approval above 100, and
# policies/payments.yaml adds what the owner cannot loosen.

schema_version: "1.0.0"
metadata:
  id: payments_agent
  name: Payments agent
  version: "1.0.0"
  description: Pays invoices
interface: { input: { type: object }, output: { type: object } }
execution_policy: { id: x-countersign.proxy, config: {} }

constraints:
  governance_policies:
    - policy_ref: payments

action_space:
  mcp_servers:
    - alias: bank
      allowed_tools:
        - balance
        - name: transfer
          approval:
            message_template: "Send {{tool_args.amount}} to {{tool_args.to}}?"
            condition: { args_match: { amount: { gt: 100 } } }

x-countersign:
  servers:
    bank: { command: "${countersign}", args: [sample-server] }
  policy_registry: ./policies
  user: alice
  reviewers:
    - { name: alice, roles: [finance], token: "${ALICE_TOKEN}" }
    - { name: bob, roles: [finance], token: "${BOB_TOKEN}" }
    - { name: carol, roles: [finance, admin], token: "${CAROL_TOKEN}" }
