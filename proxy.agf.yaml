# A gate in front of the built-in sample bank. It needs nothing else installed.
# examples/ has policies for real servers, and `countersign init` writes one for yours.

schema_version: "1.0.0"
metadata:
  id: sample_agent
  name: Sample agent
  version: "1.0.0"
  description: Pays invoices from a sample bank
interface: { input: { type: object }, output: { type: object } }
execution_policy: { id: x-countersign.proxy, config: {} }

# What needs approval.
action_space:
  mcp_servers:
    - alias: bank
      approval: true # every tool, unless it has a rule of its own
      allowed_tools:
        - { name: balance, approval: false }
        - name: transfer
          approval:
            message_template: "Send {{tool_args.amount}} to {{tool_args.to}}?"
            condition: { args_match: { amount: { gt: 100 } } }

# How the gate runs.
x-countersign:
  servers:
    bank: { command: "${countersign}", args: [sample-server] }
