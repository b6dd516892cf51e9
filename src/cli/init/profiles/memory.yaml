# The reference knowledge graph server, @modelcontextprotocol/server-memory.
title: Memory
tools: [read_graph, create_entities]
passes: [read_graph, search_nodes, open_nodes]
rules:
  - name: create_entities
    approval:
      message_template: "Remember {{tool_args.entities}}?"
  - name: create_relations
    approval:
      message_template: "Remember the relations {{tool_args.relations}}?"
  - name: add_observations
    approval:
      message_template: "Remember {{tool_args.observations}}?"
  - name: delete_entities
    approval:
      message_template: "Forget {{tool_args.entityNames}}?"
  - name: delete_observations
    approval:
      message_template: "Forget {{tool_args.deletions}}?"
  - name: delete_relations
    approval:
      message_template: "Forget the relations {{tool_args.relations}}?"
