// What a well-behaved server answers. It has the tools `read` and `send`.
export interface Message {
  jsonrpc?: string;
  id?: unknown;
  method?: string;
  params?: { name?: string; protocolVersion?: string; cursor?: string; _meta?: { progressToken?: unknown } };
}

export interface Answer {
  jsonrpc: string;
  id: unknown;
  result: Record<string, unknown>;
}

export const TOOLS = ["read", "send"].map((name) => ({ name, inputSchema: { type: "object" } }));

export function answerTo({ id, method, params }: Message): Answer {
  const results: Record<string, Answer["result"]> = {
    initialize: {
      protocolVersion: params?.protocolVersion,
      capabilities: { tools: {} },
      serverInfo: { name: "odd", version: "1" },
    },
    "tools/list": { tools: TOOLS },
    "tools/call": { content: [{ type: "text", text: `${params?.name} ran` }] },
  };
  return { jsonrpc: "2.0", id, result: results[method ?? ""] ?? {} };
}

export function errorAnswer(id: unknown, code: number, message: string): object {
  return { jsonrpc: "2.0", id, error: { code, message } };
}
