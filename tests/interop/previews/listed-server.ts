// A server that lists the recorded tools of a popular one, and does nothing: `listed-server.ts NAME`.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";

const recorded = readFileSync(join(import.meta.dirname, "../../data/servers.json"), "utf8");
const { tools, serverInfo } = (JSON.parse(recorded) as Record<string, Record<string, unknown>>)[process.argv[2]];

for await (const line of createInterface({ input: process.stdin })) {
  const { id, method, params } = JSON.parse(line) as { id?: number; method: string; params?: object };
  const answers: Record<string, object> = {
    initialize: { ...params, capabilities: { tools: {} }, serverInfo },
    "tools/list": { tools },
  };
  if (id !== undefined) console.log(JSON.stringify({ jsonrpc: "2.0", id, result: answers[method] ?? { content: [] } }));
}
