# One gate for a team: replicas on PostgreSQL behind nginx.conf, with single sign-on.
# Every replica reads this same file. Secrets come from the environment.
schema_version: "1.0.0"
metadata:
  id: team_gate
  name: Team gate
  version: "1.0.0"
  description: Holds the payments that the team's agents make
interface: { input: { type: object }, output: { type: object } }
execution_policy: { id: x-countersign.proxy, config: {} }

action_space:
  mcp_servers:
    - alias: bank
      allowed_tools:
        - statement
        - name: transfer
          approval:
            message_template: "Send {{tool_args.amount}} to {{tool_args.to}}?"

x-countersign:
  servers:
    bank:
      url: https://bank.example/mcp
      headers: { Authorization: "Bearer ${BANK_TOKEN}" }

  database: "${DATABASE_URL}"
  # The same on every replica, so that each opens the others' links: openssl rand -base64 32
  signing_key: "${COUNTERSIGN_KEY}"
  listen: "${COUNTERSIGN_LISTEN:-127.0.0.1:7373}"
  public_url: https://gate.example/countersign
  http: { trusted_proxies: [127.0.0.1] } # nginx
  log: { format: json }

  # For agents that cannot get a token from the provider.
  agents:
    - { name: ci_bot, token: "${CI_BOT_TOKEN}" }

  # Register the client with the redirect URI <public_url>/signed-in.
  # Access tokens, an agent's or a reviewer's, need the audience <public_url>/mcp.
  oidc:
    issuer: https://login.example/realms/team
    client_id: countersign
    client_secret: "${OIDC_CLIENT_SECRET}"
    roles_claim: realm_access.roles
    reviewer_roles: [admin, finance]
