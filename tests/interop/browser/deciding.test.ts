// Pairing, approving, rejecting, granting and revealing on an action's page.
import assert from "node:assert/strict";
import { test } from "node:test";
import { World } from "../world.ts";
import { Agent } from "./support/agent.ts";
import { ledger, pauseBank, stored, withBank } from "./support/bank.ts";
import { approve, button, linkIn, newBrowser, pair, PHONE, sees, submit } from "./support/chromium.ts";
import { pairedReviewer } from "./support/reviewer.ts";

const PAYMENT = { to: "Example Supplies", amount: 1250 };

test("a pairing link pairs one browser, until it signs out", async (t) => {
  const world = withBank(new World(t));
  const action = await (await Agent.stdio(t, world)).hold("transfer", PAYMENT);
  const [page, latecomer] = [await newBrowser(t), await newBrowser(t)];
  const link = linkIn(world.typed("pair"));

  await page.goto(link);
  await submit(page, "Pair this browser");
  await sees(page, "Send 1250 to Example Supplies?");
  assert.equal((await latecomer.goto(link))?.ok(), false);
  assert.equal(await button(latecomer, "Pair this browser").count(), 0);

  await page.getByRole("link", { name: "Trust" }).click();
  await submit(page, "Sign out");
  await page.goto(action.review_url);
  await sees(page, "Pair this browser to decide");
  assert.equal(await button(page, "Approve").count(), 0);
});

test("after an approval the outcome appears by itself", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  const action = await agent.hold("transfer", PAYMENT);
  await page.goto(action.review_url);

  const resume = pauseBank(world);
  await submit(page, "Approve");
  await sees(page, "It is running.");
  let loads = 0;
  page.on("load", () => loads++);
  resume();

  await sees(page, "Sent 1250 to Example Supplies.");
  assert.equal(await page.locator("[data-status]").innerText(), "Executed");
  assert.equal(loads, 0);
  assert.deepEqual(ledger(world), [PAYMENT]);
});

test("the agent is told the reason for a rejection", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  const action = await agent.hold("transfer", PAYMENT);
  await page.goto(action.review_url);
  await page.getByLabel("Reason").fill("Paid in März & <b>closed</b>");
  await submit(page, "Reject");

  await sees(page, "Reason: Paid in März & <b>closed</b>");
  const outcome = await agent.outcome(action);
  assert.equal(outcome.isError, true);
  assert.match(outcome.text, /Rejected by alice.*Paid in März & <b>closed<\/b>/);
  assert.deepEqual(ledger(world), []);
});

test("a grant lets later calls through until it is revoked", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  await page.goto((await agent.hold("transfer", PAYMENT)).review_url);
  await page.getByText("Also allow later calls").click();
  await page.getByLabel("for the rest of this run").check();
  await approve(page);

  const later = { to: "Example Hosting", amount: 40 };
  assert.match((await agent.call("transfer", later)).text, /Sent 40 to Example Hosting/);

  await page.getByRole("link", { name: "Trust" }).click();
  await sees(page, "Granted by alice");
  await submit(page, "Revoke");
  await agent.hold("transfer", { ...later, amount: 41 });
  assert.deepEqual(ledger(world), [PAYMENT, later]);
});

test("a grant for similar calls keeps the ticked arguments as they are", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  await page.goto((await agent.hold("transfer", PAYMENT)).review_url);
  await page.getByText("Also allow later calls").click();
  await page.getByRole("checkbox", { name: "amount" }).uncheck();
  await page.getByLabel("Until this run ends").check();
  await approve(page);

  const later = { ...PAYMENT, amount: 40 };
  assert.match((await agent.call("transfer", later)).text, /Sent 40 to Example Supplies/);
  await agent.hold("transfer", { ...later, to: "Example Hosting" });
  assert.deepEqual(ledger(world), [PAYMENT, later]);
});

test("a masked value is on no page until a signed-in reviewer reveals it", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  const action = await agent.hold("transfer", { ...PAYMENT, pin: "open-sesame" });
  const stranger = await newBrowser(t);
  await stranger.goto(action.review_url);
  assert.doesNotMatch(await stranger.content(), /open-sesame/);
  assert.equal(await button(stranger, "Reveal masked values").count(), 0);
  for (const address of [page.url(), `${action.review_url}/edit`, action.review_url]) {
    await page.goto(address);
    assert.match(await page.content(), /Example Supplies/);
    assert.doesNotMatch(await page.content(), /open-sesame/);
  }

  await submit(page, "Reveal masked values");
  await sees(page, "open-sesame");
  assert.match(await page.locator("#timeline").innerText(), /reveal/i);
  await approve(page);
  assert.deepEqual(ledger(world), [{ ...PAYMENT, pin: "open-sesame" }]);
});

test("pairing, approving and rejecting work with JavaScript off", async (t) => {
  const world = withBank(new World(t));
  const agent = await Agent.stdio(t, world);
  const [wanted, unwanted] = [await agent.hold("transfer", PAYMENT), await agent.hold("transfer", { ...PAYMENT, amount: 9 })];
  const page = await pair(await newBrowser(t, { ...PHONE, javaScriptEnabled: false }), world);

  await page.goto(unwanted.review_url);
  await submit(page, "Reject");
  assert.equal(stored(world, unwanted).status, "rejected");

  await page.goto(wanted.review_url);
  const resume = pauseBank(world);
  await submit(page, "Approve");
  resume();
  await sees(page, "Sent 1250 to Example Supplies.");
  assert.deepEqual(ledger(world), [PAYMENT]);
});
