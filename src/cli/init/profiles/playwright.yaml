# Microsoft's browser server, @playwright/mcp.
title: Playwright
tools: [browser_navigate, browser_snapshot, browser_click]
passes: [browser_wait_for]
rules:
  - name: browser_snapshot
    note: Held with a filename, which it would overwrite.
    approval:
      x-unless: { ignore: [target, depth, boxes] }
  - name: browser_take_screenshot
    note: Held with a filename, which it would overwrite.
    approval:
      x-unless: { ignore: [element, target, type, fullPage, scale] }
  - name: browser_find
    note: Held with a filename, which it would overwrite.
    approval:
      x-unless: { ignore: [text, regex, maxResults] }
  - name: browser_console_messages
    note: Held with a filename, which it would overwrite.
    approval:
      x-unless: { ignore: [level, all] }
  - name: browser_network_requests
    note: Held with a filename, which it would overwrite.
    approval:
      x-unless: { ignore: [static, filter, all] }
  - name: browser_network_request
    note: Held with a filename, which it would overwrite.
    approval:
      x-unless: { ignore: [index, part] }
  - name: browser_tabs
    note: Listing the tabs passes.
    approval:
      x-unless: { args_match: { action: list } }
  - name: browser_navigate
    approval:
      message_template: "Open {{tool_args.url}} in the browser?"
  - name: browser_click
    approval:
      message_template: "Click the page element {{tool_args.target}}?"
  - name: browser_type
    approval:
      message_template: 'Type "{{tool_args.text}}" into the page element {{tool_args.target}}?'
  - name: browser_select_option
    approval:
      message_template: "Choose {{tool_args.values}} in the page element {{tool_args.target}}?"
  - name: browser_press_key
    approval:
      message_template: "Press {{tool_args.key}} in the browser?"
  - name: browser_evaluate
    approval:
      message_template: 'Run "{{tool_args.function}}" in the page?'
stateful: true
previews:
  # The pattern takes an element's role, its name, its text and where it links to, and leaves out what was typed.
  browser_click:
    - tool: browser_snapshot
      arguments: { target: "{{tool_args.target}}" }
      title: the element
      pick: &element '^### Snapshot\n```yaml\n- ''?(?:(textbox(?: "(?:[^"\\]|\\.)*")?)|(\w+(?: "(?:[^"\\]|\\.)*")?)(?: \[.*?\])*''?:? ?(.*)(?:\n  - /url: (.*))?)'
      says: "Clicks {{preview}}"
      label: element
  browser_type:
    - tool: browser_snapshot
      arguments: { target: "{{tool_args.target}}" }
      title: the element
      pick: *element
      says: "Types into {{preview}}"
      label: element
  browser_select_option:
    - tool: browser_snapshot
      arguments: { target: "{{tool_args.target}}" }
      title: the element
      pick: *element
      says: "Chooses in {{preview}}"
      label: element
  browser_hover:
    - tool: browser_snapshot
      arguments: { target: "{{tool_args.target}}" }
      title: the element
      pick: *element
      says: "Points at {{preview}}"
      label: element
  browser_drag:
    - tool: browser_snapshot
      arguments: { target: "{{tool_args.startTarget}}" }
      title: the element
      pick: *element
      says: "Drags {{preview}}"
      label: startElement
    - tool: browser_snapshot
      title: the destination
      pick: '^ *- ''?(\w+(?: "(?:[^"\\]|\\.)*")?)(?: \[[^\]]*\])* \[ref={{tool_args.endTarget}}\]'
      says: "Drops it on {{preview}}"
      label: endElement
  # A snapshot of one element makes the server forget the other references. This one, which follows, brings them back.
  ? browser_click browser_type browser_select_option browser_hover browser_drag browser_drop browser_fill_form
    browser_press_key browser_evaluate browser_run_code_unsafe
  : - tool: browser_snapshot
      title: the page
      pick: '^### Page\n- Page URL: (.*)'
      says: "On {{preview}}"
