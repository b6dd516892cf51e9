// The services' own libraries accept what the channels send, and sign what the channels accept.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { test, type TestContext } from "node:test";
import { Webhook } from "standardwebhooks";
import { actionOf, held } from "./answers.ts";
import { Bank } from "./bank.ts";
import { proxy, typescript1 } from "./clients.ts";
import { PYTHON, script } from "./python.ts";
import { rest } from "./rest.ts";
import { eventually } from "./world.ts";

interface Received {
  path: string;
  headers: Record<string, string>;
  body: string;
}

interface SlackMessage {
  blocks: { type: string; elements?: { action_id?: string }[] }[];
}

/** Takes the place of a webhook's receiver, or of Slack's API. */
async function standIn(t: TestContext): Promise<{ url: string; received: Received[] }> {
  const received: Received[] = [];
  const server = createServer((request, response) => {
    void text(request).then((body) => {
      received.push({ path: request.url ?? "", headers: request.headers as Received["headers"], body });
      response.end(JSON.stringify({ ok: true, channel: "C1", ts: "1.5" }));
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, received };
}

/** Has a payment held in a workspace with one channel. */
async function hold(t: TestContext, channel: object, memo: string) {
  const reviewers = [{ name: "alice", token: "alice-token", slack_user: "UALICE" }];
  const bank = new Bank(t, { reviewers, notify: [{ name: "channel", ...channel }], approvals: { hold: 0 } });
  const agent = await typescript1(t, await proxy(bank, "stdio"), "2025-11-25");
  const { id, review_url: gate } = held(await agent.call("pay", { amount: 250, memo }));
  return {
    bank,
    id,
    /** Resolves to the HTTP status. */
    post: async (path: string, headers: Record<string, string>, body: string) =>
      (await fetch(new URL(path, gate), { method: "POST", headers, body })).status,
    async assertApprovedBy(proof: string) {
      actionOf(await agent.call("await_action", { action_id: id }), "executed");
      assert.partialDeepStrictEqual(await rest(gate, `/approvals/${id}`), { resolved_by: "alice", proof });
      assert.deepEqual(bank.payments(), [250]);
    },
  };
}

for (const prefix of ["whsec_", ""]) {
  test(`Standard Webhooks verifies an event and signs a decision, with ${prefix || "a bare secret"}`, async (t) => {
    const { url, received } = await standIn(t);
    const [secret, otherSecret] = [1, 2].map(() => prefix + randomBytes(32).toString("base64"));
    const payment = await hold(t, { type: "webhook", url, secret, reviewer: "alice", resolved: true }, "Café ☕");
    const event = async (index: number) => {
      const { body, headers } = await eventually("an event", () => received.at(index));
      return new Webhook(secret).verify(body, headers);
    };
    const data = { id: payment.id, arguments: { memo: "Café ☕" } };
    assert.partialDeepStrictEqual(await event(0), { type: "approval.requested", data });

    const body = JSON.stringify({ type: "approval.decided", data: { id: payment.id, status: "approved" } });
    const decide = (key: string) => {
      const now = new Date();
      const headers = {
        "content-type": "application/json",
        "webhook-id": "msg_1",
        "webhook-timestamp": String(Math.floor(now.getTime() / 1000)),
        "webhook-signature": new Webhook(key).sign("msg_1", now, body),
      };
      return payment.post("/webhooks/receive", headers, body);
    };
    assert.equal(await decide(otherSecret), 401);
    assert.deepEqual(payment.bank.payments(), []);
    assert.equal(await decide(secret), 200);
    await payment.assertApprovedBy("webhook");
    assert.partialDeepStrictEqual(await event(1), { type: "approval.resolved", data });
  });
}

const SIGNING_SECRET = randomBytes(16).toString("hex");

function slackChannel(url: string): object {
  return { type: "slack", url, token: "xoxb-test", signing_secret: SIGNING_SECRET, channel: "C1" };
}

function slackSdk(input: string, ...args: string[]): unknown {
  return JSON.parse(execFileSync(PYTHON, [script("slack.py"), ...args], { input, encoding: "utf8" }));
}

/** Waits for a call of Slack's API, and asserts that the SDK's models take its blocks as they are. */
async function validMessage(received: Received[], method: string): Promise<SlackMessage> {
  const { body } = await eventually(method, () => received.findLast(({ path }) => path === `/${method}`));
  const message = JSON.parse(body) as SlackMessage;
  assert.notEqual(message.blocks.length, 0);
  assert.deepEqual(slackSdk(JSON.stringify(message.blocks), "blocks"), message.blocks);
  return message;
}

test("Slack's SDK accepts the blocks, and signs a click that approves", async (t) => {
  const { url, received } = await standIn(t);
  const payment = await hold(t, slackChannel(url), "Café ☕ & <cake>");
  const { blocks } = await validMessage(received, "chat.postMessage");
  const actions = blocks.flatMap(({ elements }) => elements ?? []).filter(({ action_id }) => action_id === "approve");
  const payload = { type: "block_actions", user: { id: "UALICE" }, channel: { id: "C1" }, actions };
  const body = new URLSearchParams({ payload: JSON.stringify(payload) }).toString();
  const click = (key: string) =>
    payment.post("/webhooks/slack", slackSdk(body, "sign", key) as Received["headers"], body);

  assert.equal(await click("another secret"), 401);
  assert.deepEqual(payment.bank.payments(), []);
  assert.equal(await click(SIGNING_SECRET), 200);
  await payment.assertApprovedBy("slack");
  await validMessage(received, "chat.update");
});

test("Slack's SDK accepts the blocks of a call that is too long to show", async (t) => {
  const { url, received } = await standIn(t);
  await hold(t, slackChannel(url), "&🎂".repeat(5000));
  assert.match(JSON.stringify(await validMessage(received, "chat.postMessage")), /Cut short here/);
});
