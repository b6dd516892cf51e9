// The official clients behind one interface, so that one test can run with each of them.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import type { TestContext } from "node:test";
import * as v2 from "@modelcontextprotocol/client";
import * as v2Stdio from "@modelcontextprotocol/client/stdio";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { SSEClientTransport } from "@modelcontextprotocol/sdk/client/sse.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import type { Transport } from "@modelcontextprotocol/sdk/shared/transport.js";
import { ElicitRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import type { Result } from "./answers.ts";
import { PYTHON, script } from "./python.ts";
import { COUNTERSIGN, type World } from "./world.ts";

export const TRANSPORTS = ["stdio", "http", "sse"] as const;
export const INFO = { name: "interop", version: "1.0.0" };

/** A server's entry, as in an IDE's config. */
export type Endpoint =
  | { type: "stdio"; command: string; args: string[] }
  | { type: "http" | "sse"; url: string; headers?: Record<string, string> };

/** A human who reads the form in the chat, and fills it in. */
export type Human = (message: string) => Record<string, string>;

/** A connected client. It has listed the tools, and so checks results against their output schemas. */
export interface Agent {
  tools: { name: string; outputSchema?: unknown }[];
  call(name: string, args: Record<string, unknown>): Promise<Result>;
}

/** Asserts that `revision` was agreed. The client is closed with the test. */
export type Connect = (t: TestContext, endpoint: Endpoint, revision: string, human?: Human) => Promise<Agent>;

/** Where an agent finds the proxy. For HTTP, this starts it. */
export async function proxy(world: World, type: Endpoint["type"], token?: string): Promise<Endpoint> {
  if (type === "stdio") return { type, command: COUNTERSIGN, args: ["--config", world.config, "serve"] };
  const url = `${await world.serveHttp()}/${type === "http" ? "mcp" : "sse"}`;
  return { type, url, headers: token ? { authorization: `Bearer ${token}` } : {} };
}

export function sdkTransport(endpoint: Endpoint): Transport {
  if (endpoint.type === "stdio") return new StdioClientTransport({ ...endpoint, stderr: "ignore" });
  const [url, options] = [new URL(endpoint.url), { requestInit: { headers: endpoint.headers ?? {} } }];
  return endpoint.type === "http" ? new StreamableHTTPClientTransport(url, options) : new SSEClientTransport(url, options);
}

function v2Transport(endpoint: Endpoint): v2.Transport {
  if (endpoint.type === "stdio") return new v2Stdio.StdioClientTransport({ ...endpoint, stderr: "ignore" });
  const [url, options] = [new URL(endpoint.url), { requestInit: { headers: endpoint.headers ?? {} } }];
  return endpoint.type === "http" ? new v2.StreamableHTTPClientTransport(url, options) : new v2.SSEClientTransport(url, options);
}

function accept(content: Record<string, string>) {
  return { action: "accept", content } as const;
}

/** `@modelcontextprotocol/sdk`, which always offers the newest revision that it knows. */
export const typescript1: Connect = async (t, endpoint, revision, human) => {
  const client = new Client(INFO, { capabilities: human ? { elicitation: { form: {} } } : {} });
  if (human) {
    client.setRequestHandler(ElicitRequestSchema, ({ params }) => accept(human(params.message)));
  }
  const transport = sdkTransport(endpoint);
  // The client tells only its transport which revision was agreed.
  const tell = transport.setProtocolVersion?.bind(transport);
  let agreed: string | undefined;
  transport.setProtocolVersion = (version) => {
    agreed = version;
    tell?.(version);
  };
  t.after(() => client.close());
  await client.connect(transport);
  assert.equal(agreed, revision);
  const { tools } = await client.listTools();
  return { tools, call: (name, args) => client.callTool({ name, arguments: args }) };
};

/** `@modelcontextprotocol/client`. */
export const typescript2: Connect = async (t, endpoint, revision, human) => {
  const client = new v2.Client(INFO, {
    capabilities: human ? { elicitation: { form: {} } } : {},
    versionNegotiation: { mode: revision === "2026-07-28" ? "auto" : "legacy" },
  });
  if (human) {
    client.setRequestHandler("elicitation/create", ({ params }) => accept(human(params.message)));
  }
  t.after(() => client.close());
  await client.connect(v2Transport(endpoint));
  assert.equal(client.getNegotiatedProtocolVersion(), revision);
  const { tools } = await client.listTools();
  return { tools, call: (name, args) => client.callTool({ name, arguments: args }) };
};

/** PyPI's `mcp`, in a process that takes its orders as lines of JSON. */
export const python: Connect = async (t, endpoint, revision, human) => {
  const options = { endpoint, mode: revision === "2026-07-28" ? "auto" : "legacy", forms: human !== undefined };
  const child = spawn(PYTHON, [script("mcp_client.py"), JSON.stringify(options)]);
  const ended = once(child, "close");
  t.after(async () => {
    child.stdin.end();
    await ended;
  });
  let log = "";
  child.stderr.on("data", (chunk) => (log += String(chunk)));
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const send = (message: unknown) => child.stdin.write(`${JSON.stringify(message)}\n`);
  const receive = async () => {
    const line = await lines.next();
    if (line.done) assert.fail(`the Python client ended:\n${await ended.then(() => log)}`);
    return JSON.parse(line.value) as { revision: string; tools: Agent["tools"]; form?: string; result: Result };
  };

  const greeting = await receive();
  assert.equal(greeting.revision, revision);
  return {
    tools: greeting.tools,
    async call(name, args) {
      send({ name, arguments: args });
      for (;;) {
        const { form, result } = await receive();
        if (form === undefined) return result;
        send(human?.(form));
      }
    },
  };
};
