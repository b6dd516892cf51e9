# The reference server @modelcontextprotocol/server-github. GitHub's own has the same name and other tools.
title: GitHub
tools: [get_issue, get_pull_request_reviews, create_pull_request_review]
passes:
  - search_repositories
  - get_file_contents
  - list_commits
  - list_issues
  - search_code
  - search_issues
  - search_users
  - get_issue
  - get_pull_request
  - list_pull_requests
  - get_pull_request_files
  - get_pull_request_status
  - get_pull_request_comments
  - get_pull_request_reviews
rules:
  - name: create_or_update_file
    approval:
      message_template: "Commit {{tool_args.path}} to {{tool_args.branch}} of {{tool_args.owner}}/{{tool_args.repo}}?"
  - name: push_files
    approval:
      message_template: "Push files to {{tool_args.branch}} of {{tool_args.owner}}/{{tool_args.repo}}?"
  - name: create_branch
    approval:
      message_template: "Create the branch {{tool_args.branch}} in {{tool_args.owner}}/{{tool_args.repo}}?"
  - name: create_repository
    approval:
      message_template: "Create the repository {{tool_args.name}}?"
  - name: fork_repository
    approval:
      message_template: "Fork {{tool_args.owner}}/{{tool_args.repo}}?"
  - name: create_issue
    approval:
      message_template: 'Open the issue "{{tool_args.title}}" in {{tool_args.owner}}/{{tool_args.repo}}?'
  - name: update_issue
    approval:
      message_template: "Change {{tool_args.owner}}/{{tool_args.repo}}#{{tool_args.issue_number}}?"
  - name: add_issue_comment
    approval:
      message_template: "Comment on {{tool_args.owner}}/{{tool_args.repo}}#{{tool_args.issue_number}}?"
  - name: create_pull_request
    approval:
      message_template: 'Open the pull request "{{tool_args.title}}" in {{tool_args.owner}}/{{tool_args.repo}}?'
  - name: create_pull_request_review
    approval:
      message_template: "{{tool_args.event}} on {{tool_args.owner}}/{{tool_args.repo}}#{{tool_args.pull_number}}?"
  - name: merge_pull_request
    approval:
      message_template: "Merge {{tool_args.owner}}/{{tool_args.repo}}#{{tool_args.pull_number}}?"
