# GitHub's hosted server: looking passes, and everything else is held. It has not been tried live.

schema_version: "1.0.0"
metadata:
  id: github_agent
  name: GitHub agent
  version: "1.0.0"
  description: Works on issues and pull requests
interface: { input: { type: object }, output: { type: object } }
execution_policy: { id: x-countersign.proxy, config: {} }

action_space:
  mcp_servers:
    - alias: github
      approval: true
      allowed_tools:
        - { name: "get_*", approval: false }
        - { name: "list_*", approval: false }
        - { name: "search_*", approval: false }
        - "*"

x-countersign:
  servers:
    github:
      url: https://api.githubcopilot.com/mcp/
      headers: { Authorization: "Bearer ${GITHUB_TOKEN}" }
