# The reference SQLite server, mcp-server-sqlite.
title: SQLite
tools: [read_query, write_query, list_tables]
passes: [list_tables, describe_table]
rules:
  - name: read_query
    note: Statements that only read pass.
    approval:
      x-unless: { args_match: { query: { sql: read_only } } }
previews:
  write_query:
    - { tool: read_query, count: query }
