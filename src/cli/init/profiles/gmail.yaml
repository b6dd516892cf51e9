# The Gmail server @gongrzhe/server-gmail-autoauth-mcp.
title: Gmail
tools: [send_email, read_email, search_emails]
passes: [read_email, search_emails, list_email_labels, list_filters, get_filter]
rules:
  - name: send_email
    approval:
      message_template: 'Send "{{tool_args.subject}}" to {{tool_args.to}}?'
  - name: draft_email
    approval:
      message_template: 'Save a draft of "{{tool_args.subject}}" to {{tool_args.to}}?'
  - name: modify_email
    approval:
      message_template: "Change the labels of the email {{tool_args.messageId}}?"
  - name: batch_modify_emails
    approval:
      message_template: "Change the labels of the emails {{tool_args.messageIds}}?"
  - name: delete_email
    approval:
      message_template: "Permanently delete the email {{tool_args.messageId}}?"
  - name: batch_delete_emails
    approval:
      message_template: "Permanently delete the emails {{tool_args.messageIds}}?"
  - name: create_label
    approval:
      message_template: "Create the label {{tool_args.name}}?"
  - name: delete_label
    approval:
      message_template: "Delete the label {{tool_args.id}}?"
  - name: create_filter
    approval:
      message_template: "Create a filter for future mail?"
