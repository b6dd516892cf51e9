# The reference Git server, mcp-server-git.
title: Git
tools: [git_status, git_diff_unstaged, git_commit]
passes: []
rules:
  - name: git_status
    note: Reading passes inside these folders. A path with $ is held, because the server expands variables.
    approval:
      x-unless: { args_match: { repo_path: { within: FOLDERS } } }
  - name: git_diff_unstaged
    approval:
      x-unless:
        args_match: { repo_path: { within: FOLDERS } }
        ignore: [context_lines]
  - name: git_diff_staged
    approval:
      x-unless:
        args_match: { repo_path: { within: FOLDERS } }
        ignore: [context_lines]
  - name: git_diff
    approval:
      x-unless:
        args_match: { repo_path: { within: FOLDERS }, target: { pattern: '[^-:][^:]*' } }
        ignore: [context_lines]
  - name: git_log
    approval:
      x-unless:
        args_match: { repo_path: { within: FOLDERS } }
        ignore: [max_count, start_timestamp, end_timestamp]
  - name: git_show
    note: REVISION:PATH is held, because it can name any committed file.
    approval:
      x-unless:
        args_match: { repo_path: { within: FOLDERS }, revision: { pattern: '[^-:][^:]*' } }
  - name: git_branch
    approval:
      x-unless:
        args_match: { repo_path: { within: FOLDERS } }
        ignore: [branch_type, contains, not_contains]
  - name: git_add
    approval:
      message_template: "Stage {{tool_args.files}} in {{tool_args.repo_path}}?"
  - name: git_commit
    approval:
      message_template: 'Commit "{{tool_args.message}}" in {{tool_args.repo_path}}?'
  - name: git_reset
    approval:
      message_template: "Unstage everything in {{tool_args.repo_path}}?"
  - name: git_create_branch
    approval:
      message_template: "Create the branch {{tool_args.branch_name}} in {{tool_args.repo_path}}?"
  - name: git_checkout
    approval:
      message_template: "Check out {{tool_args.branch_name}} in {{tool_args.repo_path}}?"
previews:
  git_commit:
    - tool: git_diff_staged
      arguments: { repo_path: "{{tool_args.repo_path}}" }
      title: the staged changes
      pick: '(?s)\AStaged changes:\n(.*)'
      says: "Commits {{preview}}"
  git_commit git_reset git_create_branch:
    - tool: git_branch
      arguments: { repo_path: "{{tool_args.repo_path}}", branch_type: local }
      title: the branch
      pick: '^\* (.*)'
      says: "On the branch {{preview}}"
  git_checkout:
    - tool: git_branch
      arguments: { repo_path: "{{tool_args.repo_path}}", branch_type: local }
      title: the branch
      pick: '^\* (.*)'
      says: "Leaves the branch {{preview}} for {{tool_args.branch_name}}"
