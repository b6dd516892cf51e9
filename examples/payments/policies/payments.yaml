rules:
  - name: two-people
    match: { server: bank, tool: "transfer*" }
    condition: { args_match: { amount: { gte: 1000 } } }
    approvers: { roles: [finance], quorum: 2, allow_requester: false }
    timeout: 4h

  - name: ceiling
    match: { server: bank, tool: "transfer*" }
    condition: { args_match: { amount: { gt: 4000 } } }
    action: deny
    message: Payments above 4000 are not made by an agent.
