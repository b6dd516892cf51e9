// The official TypeScript client writes a file with the official filesystem server, once a human has approved.
import assert from "node:assert/strict";
import { existsSync, mkdirSync, readFileSync } from "node:fs";
import { test, type TestContext } from "node:test";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import type { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { actionOf, held, textOf } from "./answers.ts";
import { type Agent, type Human, INFO, proxy, sdkTransport, typescript1, typescript2 } from "./clients.ts";
import { approve } from "./rest.ts";
import { official, World } from "./world.ts";

const CONTENT = "Pay the plumber.\n";

function workspace(t: TestContext): { world: World; path: string } {
  const world = new World(t);
  mkdirSync(world.path("files"));
  const servers = { files: official("filesystem", world.path("files")) };
  world.configure({ mcp_servers: [{ alias: "files", approval: true }] }, { servers });
  return { world, path: world.path("files/note.txt") };
}

/** Has a write held, kills the proxy, and connects to a new one, where the write still waits. */
async function holdAcrossCrash(t: TestContext, world: World, path: string, human?: Human): Promise<[Agent, string]> {
  const endpoint = await proxy(world, "stdio");
  const client = new Client(INFO);
  t.after(() => client.close());
  await client.connect(sdkTransport(endpoint));
  const { id } = held(await client.callTool({ name: "write_file", arguments: { path, content: CONTENT } }));
  assert.equal(existsSync(path), false);

  const { pid } = client.transport as StdioClientTransport;
  assert.ok(pid);
  await new Promise<void>((resolve) => {
    client.onclose = resolve;
    process.kill(pid, "SIGKILL");
  });

  const agent = await typescript1(t, endpoint, "2025-11-25", human);
  held(await agent.call("await_action", { action_id: id, wait_seconds: 0 }));
  assert.equal(existsSync(path), false);
  return [agent, id];
}

test("a write waits through kill -9, and runs on the code that a terminal shows", async (t) => {
  const { world, path } = workspace(t);
  const [agent, id] = await holdAcrossCrash(t, world, path);
  held(await agent.call("approve_action", { action_id: id }));
  assert.equal(existsSync(path), false);

  const pending = world.typed("pending");
  const code = /^\s*Code\s+(\S+)/m.exec(pending)?.[1];
  assert.ok(code, pending);
  const result = await agent.call("approve_action", { action_id: id, code });
  actionOf(result, "executed");
  assert.match(textOf(result), /Successfully wrote/);
  assert.equal(readFileSync(path, "utf8"), CONTENT);
});

test("a write waits through kill -9, and runs on the form that approve_action shows", async (t) => {
  const { world, path } = workspace(t);
  const forms: { showsWrite: boolean; fileExists: boolean }[] = [];
  const [agent, id] = await holdAcrossCrash(t, world, path, (message) => {
    const showsWrite = message.includes(path) && message.includes(CONTENT.trim());
    forms.push({ showsWrite, fileExists: existsSync(path) });
    return { decision: "approve" };
  });

  const result = await agent.call("approve_action", { action_id: id });
  actionOf(result, "executed");
  assert.deepEqual(forms, [{ showsWrite: true, fileExists: false }]);
  assert.match(textOf(result), /Successfully wrote/);
  assert.equal(readFileSync(path, "utf8"), CONTENT);
});

for (const [version, connect, revision] of [
  ["1.x", typescript1, "2025-11-25"],
  ["2.x", typescript2, "2026-07-28"],
] as const) {
  test(`TypeScript ${version} gets the gate's text despite a strict output schema, then the result`, async (t) => {
    const { world, path } = workspace(t);
    const agent = await connect(t, await proxy(world, "stdio"), revision);
    const tool = agent.tools.find(({ name }) => name === "write_file");
    assert.partialDeepStrictEqual(tool?.outputSchema, { required: ["content"], additionalProperties: false });

    const write = { path, content: CONTENT };
    await approve(held(await agent.call("write_file", write)));
    // Collected by a retry, since only this tool's results are checked against its schema.
    const result = await agent.call("write_file", write);
    actionOf(result, "executed");
    assert.deepEqual(result.structuredContent, { content: `Successfully wrote to ${path}` });
  });
}
