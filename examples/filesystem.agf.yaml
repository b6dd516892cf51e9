# The official filesystem server: reading passes, and changes are held.

schema_version: "1.0.0"
metadata:
  id: files_agent
  name: Files agent
  version: "1.0.0"
  description: Edits the files in one folder
interface: { input: { type: object }, output: { type: object } }
execution_policy: { id: x-countersign.proxy, config: {} }

action_space:
  mcp_servers:
    - alias: files
      approval: true
      allowed_tools:
        - { name: "read_*", approval: false }
        - { name: "list_*", approval: false }
        - { name: directory_tree, approval: false }
        - { name: search_files, approval: false }
        - { name: get_file_info, approval: false }
        - { name: write_file, approval: { message_template: "Write {{tool_args.path}}?" } }
        - { name: edit_file, approval: { message_template: "Edit {{tool_args.path}}?" } }
        - "*" # the rest need approval; without this line they would be hidden

x-countersign:
  servers:
    files:
      command: npx
      # Not a folder that holds this file or the state folder.
      args: [-y, "@modelcontextprotocol/server-filesystem", "${FILES:-~/Documents}"]
