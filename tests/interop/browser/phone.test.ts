// A phone that reaches a stdio gate by name, over plain HTTP.
import assert from "node:assert/strict";
import { test } from "node:test";
import { freePort, World } from "../world.ts";
import { Agent } from "./support/agent.ts";
import { ledger, withBank } from "./support/bank.ts";
import { approve, LAN_HOST, newBrowser, pair } from "./support/chromium.ts";

test("with `listen`, `public_url` and `pair`, a phone approves the agent's link", async (t) => {
  const port = await freePort();
  const base = `http://${LAN_HOST}:${port}`;
  const world = withBank(new World(t), { listen: `127.0.0.1:${port}`, public_url: base });
  const agent = await Agent.stdio(t, world);
  const payment = { to: "Example Supplies", amount: 1250 };
  const action = await agent.hold("transfer", payment);
  assert.ok(action.review_url.startsWith(`${base}/r/`), action.review_url);

  const page = await pair(await newBrowser(t), world);
  assert.equal(page.url(), `${base}/inbox`);
  // Such a page sends no Sec-Fetch headers and keeps no Secure cookie, unlike one on loopback.
  assert.equal(await page.evaluate(() => isSecureContext), false);
  await page.goto(action.review_url);
  assert.deepEqual(ledger(world), []);

  await approve(page);
  assert.equal((await agent.outcome(action)).text, "Sent 1250 to Example Supplies.");
  assert.deepEqual(ledger(world), [payment]);
});
