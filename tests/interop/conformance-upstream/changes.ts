// Tools that announce a changed list, and the delivery of those announcements to connected clients.
import type { McpServer, ServerEventBus } from "@modelcontextprotocol/server";
import { reply } from "./content.ts";

let toolChanges = 0;

/** Only the `_meta` of one tool changes, so that no scenario depends on which ones ran before it. */
export function addChangeTools(server: McpServer, changes: ServerEventBus): void {
  const trigger = server.registerTool(
    "test_trigger_tool_change",
    { description: "Changes the tool list.", _meta: { toolChanges } },
    () => {
      trigger._meta = { toolChanges: ++toolChanges };
      changes.publish({ kind: "tools_list_changed" });
      return reply("Announced.");
    },
  );
  server.registerTool("test_trigger_prompt_change", { description: "Announces a changed prompt list." }, () => {
    changes.publish({ kind: "prompts_list_changed" });
    return reply("Announced.");
  });
}

/** For a server that lasts as long as its connection. Stateless HTTP reads the bus directly. */
export function forwardChanges(changes: ServerEventBus, server: McpServer): McpServer {
  server.server.onclose = changes.subscribe(({ kind }) => {
    if (kind === "tools_list_changed") server.sendToolListChanged();
    if (kind === "prompts_list_changed") server.sendPromptListChanged();
  });
  return server;
}
