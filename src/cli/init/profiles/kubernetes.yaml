# The kubectl and Helm server mcp-server-kubernetes.
title: Kubernetes
tools: [kubectl_get, kubectl_describe, kubectl_logs]
passes: [ping]
rules:
  - name: kubectl_get
    note: Secrets are held. The pattern takes any type that does not start with "secr".
    approval:
      x-unless:
        args_match:
          resourceType: { pattern: '(?i:(([a-rt-z]|s[a-df-z]|se[abd-z]|sec[a-qs-z])[a-z0-9.-]*,?)+(/[a-z0-9.-]+)?)' }
          name: { pattern: '(\w[\w.:@-]*)?' }
          namespace: { pattern: '(\w[\w.:@-]*)?' }
          context: { pattern: '([^-].*)?' }
        optional: [name]
        ignore: [output, allNamespaces, labelSelector, fieldSelector, sortBy]
  - name: kubectl_describe
    note: Secrets are held. The pattern takes any type that does not start with "secr".
    approval:
      x-unless:
        args_match:
          resourceType: { pattern: '(?i:(([a-rt-z]|s[a-df-z]|se[abd-z]|sec[a-qs-z])[a-z0-9.-]*,?)+(/[a-z0-9.-]+)?)' }
          name: { pattern: '\w[\w.:@-]*' }
          namespace: { pattern: '(\w[\w.:@-]*)?' }
          context: { pattern: '([^-].*)?' }
        ignore: [allNamespaces]
  - name: kubectl_logs
    note: Following a log is held, because it blocks the server.
    approval:
      x-unless:
        args_match:
          name: { pattern: '(\w[\w.:@-]*)?' }
          namespace: { pattern: '(\w[\w.:@-]*)?' }
          container: { pattern: '(\w[\w.:@-]*)?' }
          context: { pattern: '([^-].*)?' }
          follow: false
        optional: [container]
        ignore: [resourceType, tail, since, sinceTime, timestamps, previous, labelSelector]
  - name: kubectl_rollout
    note: Status and history pass.
    approval:
      message_template: "Run rollout {{tool_args.subCommand}} on {{tool_args.resourceType}} {{tool_args.name}}?"
      x-unless:
        args_match:
          subCommand: { in: [status, history] }
          resourceType: { in: [deployment, daemonset, statefulset] }
          name: { pattern: '\w[\w.:@-]*' }
          namespace: { pattern: '(\w[\w.:@-]*)?' }
          context: { pattern: '([^-].*)?' }
          watch: false
        ignore: [revision, toRevision, timeout]
  - name: kubectl_context
    note: Switching the context is held, because it rewrites the kubeconfig.
    approval:
      x-unless:
        args_match: { operation: { in: [list, get] } }
        ignore: [name, showCurrent, detailed, output]
  - name: explain_resource
    approval:
      x-unless:
        args_match: { resource: { pattern: '\w[\w.:@-]*' }, context: { pattern: '([^-].*)?' } }
        ignore: [apiVersion, recursive, output]
  - name: list_api_resources
    approval:
      x-unless:
        args_match: { output: { in: [wide, name, no-headers] }, context: { pattern: '([^-].*)?' } }
        ignore: [apiGroup, namespaced, verbs]
  - name: kubectl_scale
    approval:
      message_template: "Scale {{tool_args.name}} to {{tool_args.replicas}} replicas?"
  - name: kubectl_patch
    approval:
      message_template: "Patch {{tool_args.resourceType}} {{tool_args.name}}?"
  - name: exec_in_pod
    approval:
      message_template: "Run {{tool_args.command}} in the pod {{tool_args.name}}?"
  - name: install_helm_chart
    approval:
      message_template: "Install the chart {{tool_args.chart}} as {{tool_args.name}} in {{tool_args.namespace}}?"
  - name: upgrade_helm_chart
    approval:
      message_template: "Upgrade {{tool_args.name}} in {{tool_args.namespace}} to {{tool_args.chart}}?"
  - name: uninstall_helm_chart
    approval:
      message_template: "Uninstall {{tool_args.name}} from {{tool_args.namespace}}?"
  - name: port_forward
    approval:
      message_template: "Forward local port {{tool_args.localPort}} to {{tool_args.resourceName}}?"
previews:
  kubectl_apply kubectl_create kubectl_patch kubectl_rollout kubectl_generic exec_in_pod:
    - <<: &context
        tool: kubectl_context
        arguments: { operation: get }
        title: the context
        pick: '"currentContext": "(.*)"'
        overridden_by: context
      says: "In the context {{preview}}"
  kubectl_delete:
    - { <<: *context, warns: "Deletes {{tool_args.resourceType}} {{tool_args.name}} in the context {{preview}}" }
  # The Helm tools declare a `context`, and do not use it.
  uninstall_helm_chart:
    - { <<: *context, overridden_by: null, warns: "Uninstalls {{tool_args.name}} in the context {{preview}}" }
  kubectl_scale:
    - { <<: *context, says: "Scales {{tool_args.name}} to {{tool_args.replicas}} in the context {{preview}}" }
  node_management:
    - <<: *context
      overridden_by: null
      warns: "Runs {{tool_args.operation}} on the node {{tool_args.nodeName}} in the context {{preview}}"
  install_helm_chart upgrade_helm_chart port_forward:
    - { <<: *context, overridden_by: null, says: "In the context {{preview}}" }
