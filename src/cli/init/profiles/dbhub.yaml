# Bytebase's database server, @bytebase/dbhub. With several databases, each tool's name has a suffix.
title: DBHub
tools: [execute_sql*, search_objects*]
passes: [search_objects*]
rules:
  - name: execute_sql*
    note: Statements that only read pass.
    approval:
      message_template: 'Run the SQL "{{tool_args.sql}}"?'
      x-unless: { args_match: { sql: { sql: read_only } } }
