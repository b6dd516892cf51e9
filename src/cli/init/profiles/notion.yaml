# Notion's own server, @notionhq/notion-mcp-server.
title: Notion
tools: [API-post-search, API-retrieve-a-page]
passes:
  - API-get-user
  - API-get-users
  - API-get-self
  - API-post-search
  - API-get-block-children
  - API-retrieve-a-block
  - API-retrieve-a-page
  - API-retrieve-a-page-property
  - API-retrieve-a-comment
  - API-query-data-source
  - API-retrieve-a-data-source
  - API-list-data-source-templates
  - API-retrieve-a-database
  - API-retrieve-page-markdown
rules:
  - name: API-post-page
    approval:
      message_template: "Create a Notion page under {{tool_args.parent}}?"
  - name: API-patch-page
    approval:
      message_template: "Change or trash the Notion page {{tool_args.page_id}}?"
  - name: API-update-page-markdown
    approval:
      message_template: "Apply {{tool_args.type}} to the Notion page {{tool_args.page_id}}?"
  - name: API-move-page
    approval:
      message_template: "Move the Notion page {{tool_args.page_id}} to {{tool_args.parent}}?"
  - name: API-patch-block-children
    approval:
      message_template: "Add content to the Notion block {{tool_args.block_id}}?"
  - name: API-update-a-block
    approval:
      message_template: "Change or delete the Notion block {{tool_args.block_id}}?"
  - name: API-delete-a-block
    approval:
      message_template: "Delete the Notion block {{tool_args.block_id}}?"
  - name: API-create-a-comment
    approval:
      message_template: "Comment in Notion on {{tool_args.parent}}?"
