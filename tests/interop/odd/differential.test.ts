// Each odd server meets the official client directly, and through the gate.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { type TestContext, test } from "node:test";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { textOf } from "../answers.ts";
import { type Endpoint, INFO, sdkTransport } from "../clients.ts";
import { World } from "../world.ts";
import { agentOf, gateBefore, sendApproved } from "./gate.ts";
import { OddServer } from "./server.ts";
import { OVER_HTTP, OVER_STDIO } from "./table.ts";

const WORKS = { listed: ["read", "send"], results: ["read ran", "send ran"], ran: ["read", "send"] };

/** A fresh server: where it is, and which tools it has run. */
type Start = () => Promise<{ endpoint: Endpoint; ran: () => string[] }>;

function ownTools(tools: { name: string }[]): string[] {
  return tools.map((tool) => tool.name).filter((name) => WORKS.listed.includes(name));
}

async function directly(t: TestContext, start: Start): Promise<typeof WORKS> {
  const [{ endpoint, ran }, client] = [await start(), new Client(INFO)];
  t.after(() => client.close());
  await client.connect(sdkTransport(endpoint));
  const listed = ownTools((await client.listTools()).tools);
  const results = [textOf(await client.callTool({ name: "read" })), textOf(await client.callTool({ name: "send" }))];
  return { listed, results, ran: ran() };
}

async function throughTheGate(t: TestContext, start: Start): Promise<typeof WORKS> {
  const { endpoint, ran } = await start();
  // The gate finds the transport by itself.
  const agent = await agentOf(t, gateBefore(t, endpoint.type === "stdio" ? endpoint : { url: endpoint.url }));
  const read = await agent.call("read", {});
  const send = await sendApproved(agent, () => assert.deepEqual(ran(), ["read"]));
  return { listed: ownTools(agent.tools), results: [textOf(read), textOf(send)], ran: ran() };
}

async function compare(t: TestContext, start: Start, failsDirectly: boolean | undefined): Promise<void> {
  if (failsDirectly) await assert.rejects(directly(t, start));
  else assert.deepEqual(await directly(t, start), WORKS, "directly");
  assert.deepEqual(await throughTheGate(t, start), WORKS, "through the gate");
}

for (const { name, transport, handler, failsDirectly } of OVER_HTTP) {
  test(`over ${transport ?? "http"}, ${name}`, (t) => {
    const start: Start = async () => {
      const server = await OddServer.start(t, handler, { transport });
      return { endpoint: { type: transport ?? "http", url: server.url }, ran: () => server.ran };
    };
    return compare(t, start, failsDirectly);
  });
}

for (const { name, failsDirectly } of OVER_STDIO) {
  test(`over stdio, ${name}`, (t) => {
    const start: Start = () => {
      const ledger = new World(t).path("ran");
      const args = [join(import.meta.dirname, "stdio.ts"), name, ledger];
      const ran = () => readFileSync(ledger, "utf8").trim().split("\n");
      return Promise.resolve({ endpoint: { type: "stdio", command: process.execPath, args }, ran });
    };
    return compare(t, start, failsDirectly);
  });
}
