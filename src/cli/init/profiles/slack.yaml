# The reference Slack server, @modelcontextprotocol/server-slack.
title: Slack
tools: [slack_post_message, slack_list_channels]
passes:
  - slack_list_channels
  - slack_get_channel_history
  - slack_get_thread_replies
  - slack_get_users
  - slack_get_user_profile
rules:
  - name: slack_post_message
    approval:
      message_template: 'Post "{{tool_args.text}}" to {{tool_args.channel_id}}?'
  - name: slack_reply_to_thread
    approval:
      message_template: 'Reply "{{tool_args.text}}" in {{tool_args.channel_id}}?'
  - name: slack_add_reaction
    approval:
      message_template: "React with {{tool_args.reaction}} in {{tool_args.channel_id}}?"
