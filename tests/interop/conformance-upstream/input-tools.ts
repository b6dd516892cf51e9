// Tools that need one round of input from the client, and keep no state.
import {
  CLIENT_CAPABILITIES_META_KEY,
  type ClientCapabilities,
  type InputRequests,
  type McpServer,
  type ServerContext,
} from "@modelcontextprotocol/server";
import { z } from "zod";
import { ask, GREETING, NAME, ROOTS, sample } from "./questions.ts";

export function addInputTools(server: McpServer): void {
  const add = (name: string, description: string, questions: InputRequests) =>
    server.registerTool(name, { description }, (context) => ask(context, questions));

  add("test_input_required_result_elicitation", "Asks for a name.", { user_name: NAME });
  add("test_input_required_result_list_roots", "Asks for the client's roots.", { client_roots: ROOTS });
  add("test_input_required_result_sampling", "Asks the client's model a question.", {
    capital_question: sample("What is the capital of France?"),
  });
  add("test_streaming_elicitation", "Asks for a name.", { user_name: NAME });
  add("test_missing_capability", "Needs the sampling capability.", { greeting: GREETING });

  server.registerTool(
    "test_sampling",
    { description: "Sends a prompt to the client's model.", inputSchema: z.object({ prompt: z.string() }) },
    ({ prompt }, context) => ask(context, { completion: sample(prompt) }),
  );
  server.registerTool(
    "test_input_required_result_capabilities",
    { description: "Asks only for what the client says it can give." },
    (context) => {
      const { elicitation, sampling, roots } = clientCapabilities(server, context);
      return ask(context, {
        ...(elicitation && { user_name: NAME }),
        ...(sampling && { greeting: GREETING }),
        ...(roots && { client_roots: ROOTS }),
      });
    },
  );
}

function clientCapabilities({ server }: McpServer, { mcpReq }: ServerContext): ClientCapabilities {
  const envelope: { [CLIENT_CAPABILITIES_META_KEY]?: ClientCapabilities } = mcpReq.envelope ?? {};
  return envelope[CLIENT_CAPABILITIES_META_KEY] ?? server.getClientCapabilities() ?? {};
}
