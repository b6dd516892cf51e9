schema_version: "1.0.0"
metadata: { id: demo, name: Demo, version: "1.0.0", description: Pays invoices from a sample bank }
interface: { input: { type: object }, output: { type: object } }
execution_policy: { id: x-countersign.proxy, config: {} }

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
    bank:
      command: "${countersign}"
      args: [sample-server]
      previews:
        transfer:
          tool: balance
          pick: '\d+'
          says: "Takes {{tool_args.amount}} from a balance of {{preview}}"
  state_dir: ./state
  user: you
  log: { level: error }
