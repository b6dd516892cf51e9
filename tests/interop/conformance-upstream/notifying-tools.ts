// Tools that send log messages or progress while they run.
import { setTimeout as sleep } from "node:timers/promises";
import type { CallToolResult, McpServer, ServerContext } from "@modelcontextprotocol/server";
import { reply } from "./content.ts";

const PAUSE_MS = 50;

export function addNotifyingTools(server: McpServer): void {
  server.registerTool("test_tool_with_logging", { description: "Logs three messages." }, logSteps);
  server.registerTool("test_logging_tool", { description: "Logs three messages, if the client wants logs." }, logSteps);
  server.registerTool("test_tool_with_progress", { description: "Reports progress three times." }, reportSteps);
}

async function logSteps({ mcpReq }: ServerContext): Promise<CallToolResult> {
  for (const message of ["Tool execution started", "Tool processing data", "Tool execution completed"]) {
    await mcpReq.log("info", message);
    await sleep(PAUSE_MS);
  }
  return reply("Logging finished.");
}

async function reportSteps({ mcpReq }: ServerContext): Promise<CallToolResult> {
  const progressToken = mcpReq._meta?.progressToken;
  for (const progress of [0, 50, 100]) {
    if (progressToken !== undefined) {
      await mcpReq.notify({ method: "notifications/progress", params: { progressToken, progress, total: 100 } });
    }
    await sleep(PAUSE_MS);
  }
  return reply("Progress finished.");
}
