# The reference file server, @modelcontextprotocol/server-filesystem.
title: Filesystem
tools: [read_file, list_directory, list_allowed_directories]
passes: [list_allowed_directories]
rules:
  - name: read_text_file
    note: Reading passes inside these folders.
    approval:
      x-unless:
        args_match: { path: { within: FOLDERS } }
        ignore: [head, tail]
  - name: read_file
    approval:
      x-unless:
        args_match: { path: { within: FOLDERS } }
        ignore: [head, tail]
  - name: read_media_file
    approval:
      x-unless: { args_match: { path: { within: FOLDERS } } }
  - name: read_multiple_files
    approval:
      x-unless: { args_match: { paths: { within: FOLDERS } } }
  - name: list_directory
    approval:
      x-unless: { args_match: { path: { within: FOLDERS } } }
  - name: list_directory_with_sizes
    approval:
      x-unless:
        args_match: { path: { within: FOLDERS } }
        ignore: [sortBy]
  - name: directory_tree
    approval:
      x-unless:
        args_match: { path: { within: FOLDERS } }
        ignore: [excludePatterns]
  - name: search_files
    approval:
      x-unless:
        args_match: { path: { within: FOLDERS } }
        ignore: [pattern, excludePatterns]
  - name: get_file_info
    approval:
      x-unless: { args_match: { path: { within: FOLDERS } } }
  - name: edit_file
    note: A dry run passes.
    approval:
      message_template: "Edit {{tool_args.path}}?"
      x-unless:
        args_match: { path: { within: FOLDERS }, dryRun: true }
        ignore: [edits]
  - name: write_file
    approval:
      message_template: "Write to {{tool_args.path}}?"
  - name: create_directory
    approval:
      message_template: "Create the folder {{tool_args.path}}?"
  - name: move_file
    approval:
      message_template: "Move {{tool_args.source}} to {{tool_args.destination}}?"
previews:
  write_file:
    - tool: read_text_file
      arguments: { path: "{{tool_args.path}}" }
      diff: content
      absent: '\A(Error: )?ENOENT'
  edit_file:
    - tool: edit_file
      arguments: { path: "{{tool_args.path}}", edits: "{{tool_args.edits}}", dryRun: true }
      title: the edit
      pick: '(?s)^(--- .*)\n`{3,}\s*\z'
      says: "Changes {{preview}}"
  move_file:
    - tool: get_file_info
      arguments: { path: "{{tool_args.destination}}" }
      title: the destination
      pick: '^size: (\d+)'
      absent: '\A(Error: )?ENOENT'
      warns: "Would replace {{tool_args.destination}}, which exists ({{preview}} bytes)"
    - tool: read_text_file
      arguments: { path: "{{tool_args.destination}}" }
      title: what is there
      absent: '\A(Error: )?ENOENT'
