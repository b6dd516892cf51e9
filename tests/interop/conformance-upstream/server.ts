// Puts the tools, prompts and resources together as one server, whatever the transport and era.
import { McpServer, type ServerEventBus } from "@modelcontextprotocol/server";
import { addChangeTools } from "./changes.ts";
import { addContentTools } from "./content-tools.ts";
import { addFormTools } from "./form-tools.ts";
import { addInputTools } from "./input-tools.ts";
import { addNotifyingTools } from "./notifying-tools.ts";
import { addPrompts } from "./prompts.ts";
import { addResources } from "./resources.ts";
import { addSchemaTools } from "./schema-tools.ts";
import { addStateTools, stateCodec } from "./state-tools.ts";

export function createServer(changes: ServerEventBus): McpServer {
  const server = new McpServer(
    { name: "conformance-upstream", version: "1.0.0" },
    {
      capabilities: { logging: {}, resources: { subscribe: true } },
      requestState: { verify: (state, context) => stateCodec.verify(state, context) },
    },
  );
  // These come first: the header scenario calls the first listed tool with no arguments.
  addContentTools(server);
  addNotifyingTools(server);
  addFormTools(server);
  addInputTools(server);
  addStateTools(server);
  addSchemaTools(server);
  addChangeTools(server, changes);
  addPrompts(server);
  addResources(server);
  return server;
}
