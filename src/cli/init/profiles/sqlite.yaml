# The reference SQLite server, mcp-server-sqlite.
title: SQLite
tools: [read_query, write_query, list_tables]
passes: [list_tables, describe_table]
rules:
  - name: read_query
    note: Statements that only read pass.
    approval:
      message_template: 'Run the SQL "{{tool_args.query}}"?'
      x-unless: { args_match: { query: { sql: read_only } } }
  - name: write_query
    approval:
      message_template: 'Run the SQL "{{tool_args.query}}"?'
  - name: create_table
    approval:
      message_template: 'Run the SQL "{{tool_args.query}}"?'
