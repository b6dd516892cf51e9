// Tools that announce a changed list, and the delivery of those announcements to connected clients.
import type { McpServer, ServerEventBus } from "@modelcontextprotocol/server";
import { reply } from "./content.ts";

/** The lists stay as they are, so that no scenario depends on which ones ran before it. */
export function addChangeTools(server: McpServer, changes: ServerEventBus): void {
  server.registerTool("test_trigger_tool_change", { description: "Announces a changed tool list." }, () => {
    changes.publish({ kind: "tools_list_changed" });
    return reply("Announced.");
  });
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
