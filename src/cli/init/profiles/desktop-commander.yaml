# The shell and file server @wonderwhy-er/desktop-commander.
title: Desktop Commander
tools: [start_process, read_file, edit_block]
passes:
  - get_config
  - get_more_search_results
  - list_searches
  - stop_search
  - read_process_output
  - list_sessions
  - list_processes
  - get_usage_stats
  - get_recent_tool_calls
  - get_prompts
rules:
  - name: read_file
    note: Passes inside these folders. Fetching a URL is held.
    approval:
      x-unless:
        args_match: { path: { within: FOLDERS }, isUrl: false }
        ignore: [offset, length, sheet, range, options, origin]
  - name: read_multiple_files
    approval:
      x-unless: { args_match: { paths: { within: FOLDERS } } }
  - name: list_directory
    approval:
      x-unless:
        args_match: { path: { within: FOLDERS } }
        ignore: [depth, origin]
  - name: get_file_info
    approval:
      x-unless: { args_match: { path: { within: FOLDERS } } }
  - name: start_search
    note: Searching inside hidden files is held. A filePattern can reach them, so only source files pass.
    approval:
      x-unless:
        - args_match: { path: { within: FOLDERS }, searchType: files }
          ignore:
            - pattern
            - filePattern
            - ignoreCase
            - maxResults
            - includeHidden
            - contextLines
            - timeout_ms
            - earlyTermination
            - literalSearch
            - origin
        - args_match:
            path: { within: FOLDERS }
            searchType: content
            includeHidden: false
            filePattern:
              pattern: '((\*\*/)?\*\.\{?((rs|go|py|rb|php|java|kt|swift|cs|c|h|cpp|[jt]sx?|html|css|md)\b,?)+\}?\|?)+'
          optional: [filePattern]
          ignore: [pattern, ignoreCase, maxResults, contextLines, timeout_ms, earlyTermination, literalSearch, origin]
  - name: start_process
    note: Commands that only read the project pass, unless the call picks its own shell.
    approval:
      x-unless:
        args_match: { command: { shell: read_only } }
        ignore: [timeout_ms, verbose_timing, origin]
  - name: interact_with_process
    approval:
      message_template: 'Send "{{tool_args.input}}" to process {{tool_args.pid}}?'
  - name: write_file
    approval:
      message_template: "Write to {{tool_args.path}}?"
  - name: edit_block
    approval:
      message_template: "Edit {{tool_args.file_path}}?"
  - name: create_directory
    approval:
      message_template: "Create the folder {{tool_args.path}}?"
  - name: move_file
    approval:
      message_template: "Move {{tool_args.source}} to {{tool_args.destination}}?"
  - name: kill_process
    approval:
      message_template: "Kill process {{tool_args.pid}}?"
  - name: force_terminate
    approval:
      message_template: "End the session with process {{tool_args.pid}}?"
  - name: set_config_value
    approval:
      message_template: "Set the server's own setting {{tool_args.key}} to {{tool_args.value}}?"
# A process id means something else after a restart.
stateful: true
previews:
  move_file:
    - tool: get_file_info
      arguments: { path: "{{tool_args.destination}}" }
      title: the destination
      pick: '^size: (\d+)'
      absent: '\AError: ENOENT'
      warns: "Would replace {{tool_args.destination}}, which exists ({{preview}} bytes)"
  write_file:
    - tool: get_file_info
      arguments: { path: "{{tool_args.path}}" }
      title: the file
      pick: '(?s)^(size: \d+).*^(modified: [^\n]*)'
      absent: '\AError: ENOENT'
      warns: "Overwrites or appends to {{tool_args.path}}, which exists"
