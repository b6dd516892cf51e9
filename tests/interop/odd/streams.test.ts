// Servers that go silent, flood or lie on a stream, where the official client has no answer either.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { actionOf, held, textOf } from "../answers.ts";
import { approve } from "../rest.ts";
import { eventually } from "../world.ts";
import { TOOLS, errorAnswer } from "./answers.ts";
import { agentOf, gateBefore, sendApproved } from "./gate.ts";
import { type Exchange, OddServer, event } from "./server.ts";

test("a stream that goes silent with TCP up is replaced, and the approved call runs once", async (t) => {
  const server = await OddServer.start(t, () => false, { transport: "sse" });
  const agent = await agentOf(t, gateBefore(t, { url: server.url, type: "sse" }));
  const result = await sendApproved(agent, () => server.standing?.cork());
  assert.deepEqual([textOf(result), server.ran, server.count("GET")], ["send ran", ["send"], 2]);
});

test("a call that waits on a silent stream does not keep the next one from a new stream", async (t) => {
  const server = await OddServer.start(t, () => false, { transport: "sse" });
  const agent = await agentOf(t, gateBefore(t, { url: server.url, type: "sse" }));
  const first = server.standing;
  first?.cork();
  const waiting = agent.call("read", {});
  // Until then, the server could be busy with that call.
  await sleep(11_000);
  assert.deepEqual([textOf(await agent.call("read", {})), server.count("initialize")], ["read ran", 2]);
  // The old stream is still read, so its call is not lost.
  first?.uncork();
  assert.deepEqual([textOf(await waiting), server.ran], ["read ran", ["read", "read"]]);
});

test("a refused GET stream is tried again, and then heard", async (t) => {
  const server = await OddServer.start(
    t,
    (x) => x.method === "GET" && (x.server.count("GET") < 3 ? x.reply(400) : x.stand()),
  );
  await agentOf(t, gateBefore(t, { url: server.url }));
  server.push(event({ jsonrpc: "2.0", id: "there?", method: "ping" }));
  await eventually("the answer to the ping", () => server.count("POST") === 1);
  assert.equal(server.count("initialize"), 1);
});

test("an error without an id ends the one call that it can be about, in the server's words", async (t) => {
  const error = errorAnswer(null, -32603, "the database is on fire");
  const ways = [
    ["http", (x: Exchange) => x.reply(500, error)],
    ["http", (x: Exchange) => x.stream().end(event(error))],
    ["sse", (x: Exchange) => x.reply(202) && x.server.standing?.write(event(error))],
  ] as const;
  for (const [transport, fail] of ways) {
    const server = await OddServer.start(t, (x) => x.method === "tools/call" && fail(x), { transport });
    const result = await sendApproved(await agentOf(t, gateBefore(t, { url: server.url, call_timeout: "4s" })));
    actionOf(result, "outcome_unknown");
    assert.match(textOf(result), /the database is on fire/);
    assert.equal(server.count("tools/call"), 1);
  }
});

test("an error without an id on one call's stream ends no other call", async (t) => {
  const server = await OddServer.start(t, async (x) => {
    if (x.message.params?.name === "send") await sleep(3000);
    return x.message.params?.name === "read" && x.stream().end(event(errorAnswer(null, -32603, "no")));
  });
  const agent = await agentOf(t, gateBefore(t, { url: server.url, call_timeout: "4s" }));
  const sent = sendApproved(agent);
  await eventually("the call", () => server.count("tools/call") === 1);
  assert.match(textOf(await agent.call("read", {})), /OUTCOME UNKNOWN/);
  assert.equal(textOf(await sent), "send ran");
});

test("a call waits while a change that was announced cannot be listed", async (t) => {
  const server = await OddServer.start(t, (x) =>
    x.method === "GET" ? x.stand() : x.method === "tools/list" && x.server.notes.has("broken") && x.reply(500),
  );
  const world = gateBefore(t, { url: server.url });
  const agent = await agentOf(t, world);
  const action = held(await agent.call("send", {}));
  const listed = server.count("tools/list");
  server.notes.set("broken", true);
  server.push(event({ jsonrpc: "2.0", method: "notifications/tools/list_changed" }));
  await eventually("the list", () => server.count("tools/list") > listed);
  await approve(action);
  await eventually("the cause", () => world.run("pending").includes("cannot be listed"));
  assert.deepEqual(server.ran, []);
  server.notes.clear();
  assert.equal(textOf(await agent.call("await_action", { action_id: action.id })), "send ran");
});

test("a compressed answer counts at its full size", async (t) => {
  const bomb = gzipSync(`data: ${"x".repeat(64 << 20)}`);
  for (const type of ["application/json", "text/event-stream"]) {
    const headers = { "content-type": type, "content-encoding": "gzip" };
    const server = await OddServer.start(t, (x) => x.message.params?.name === "send" && x.reply(200, bomb, headers));
    const agent = await agentOf(t, gateBefore(t, { url: server.url }, { limits: { message_size: "1MiB" } }));
    assert.match(textOf(await sendApproved(agent)), /OUTCOME UNKNOWN.*limits\.message_size/);
    assert.equal(textOf(await agent.call("read", {})), "read ran");
  }
});

test("a flood of requests whose answers are never taken is dropped, and so are endless cookies", async (t) => {
  let cookies = 0;
  const server = await OddServer.start(t, (x) => {
    cookies = x.request.headers.cookie?.split(";").length ?? 0;
    x.response.setHeader(
      "set-cookie",
      Array.from({ length: 30 }, (_, n) => `c${x.server.received.length}x${n}=1`),
    );
    if (x.method !== "tools/call") return x.method === "POST";
    const pings = Array.from({ length: 5000 }, (_, id) => event({ jsonrpc: "2.0", id, method: "ping" }));
    return x.stream().end(pings.join("") + event(x.run()));
  });
  const agent = await agentOf(t, gateBefore(t, { url: server.url }));
  for (let call = 0; call < 2; call++) assert.equal(textOf(await agent.call("read", {})), "read ran");
  await eventually("the answers", () => server.count("POST") >= 256);
  assert.ok(server.count("POST") < 1000, `${server.count("POST")} answers`);
  assert.equal(cookies, 50);
});

test("a server that announces a change after every list is asked less and less", async (t) => {
  const changed = event({ jsonrpc: "2.0", method: "notifications/tools/list_changed" });
  const asked: number[] = [];
  const server = await OddServer.start(
    t,
    (x) => x.method === "tools/list" && asked.push(performance.now()) && x.stream().end(changed + event(x.run())),
  );
  const agent = await agentOf(t, gateBefore(t, { url: server.url }));
  // Without the pauses, no gap would ever be this long.
  await eventually("a long pause", () => performance.now() - (asked.at(-1) ?? 0) > 1500);
  assert.ok(asked.length < 12, `${asked.length} lists`);
  assert.equal(textOf(await sendApproved(agent)), "send ran");
});

test("a list that never ends is cut off, and its tools work", async (t) => {
  const padding = "x".repeat(1 << 20);
  const server = await OddServer.start(
    t,
    (x) =>
      x.method === "tools/list" &&
      x.reply(200, { ...x.run(), result: { tools: TOOLS, padding, nextCursor: `page ${x.server.received.length}` } }),
  );
  const world = gateBefore(t, { url: server.url });
  const agent = await agentOf(t, world);
  assert.equal(textOf(await agent.call("read", {})), "read ran");
  assert.ok(server.count("tools/list") <= 2 * 17, `${server.count("tools/list")} pages`);
});

test("a request that comes before the handshake's answer is answered after it", async (t) => {
  const early = event({ jsonrpc: "2.0", id: "early", method: "roots/list" });
  const server = await OddServer.start(t, (x) => {
    if (x.message.id === "early") x.server.notes.set("answered", true);
    return x.method === "initialize" && x.stream().end(early + event(x.run()));
  });
  await agentOf(t, gateBefore(t, { url: server.url }));
  await eventually("the answer", () => server.notes.has("answered"));
});
