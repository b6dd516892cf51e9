# Bytebase's database server, @bytebase/dbhub. With several databases, each tool's name has a suffix.
title: DBHub
tools: [execute_sql*, search_objects*]
passes: [search_objects*]
rules:
  - name: execute_sql*
    note: Statements that only read pass.
    approval:
      x-unless: { args_match: { sql: { sql: read_only } } }
# A transaction lasts from one call to the next.
stateful: true
previews:
  execute_sql*:
    - { tool: ITSELF, count: sql }
    # The server's pool drops an idle connection, and an open transaction with it.
    - described_as: postgres database
      tool: ITSELF
      arguments:
        sql: >-
          SELECT concat(current_database(), CASE WHEN now() < statement_timestamp()
          THEN ', inside an open transaction' END) AS place
      title: the database
      pick: '"place": "(.*)"'
      says: "In the database {{preview}}"
    - described_as: sqlite database
      tool: ITSELF
      arguments: { sql: PRAGMA database_list }
      title: the database
      pick: '"file": "(.*)"'
      says: "In the database {{preview}}"
    - described_as: mysql database
      tool: ITSELF
      arguments: { sql: "SELECT database() AS place" }
      title: the database
      pick: '"place": "(.*)"'
      says: "In the database {{preview}}"
    - described_as: mariadb database
      tool: ITSELF
      arguments: { sql: "SELECT database() AS place" }
      title: the database
      pick: '"place": "(.*)"'
      says: "In the database {{preview}}"
    - described_as: sqlserver database
      tool: ITSELF
      arguments: { sql: "SELECT db_name() AS place" }
      title: the database
      pick: '"place": "(.*)"'
      says: "In the database {{preview}}"
