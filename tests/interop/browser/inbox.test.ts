// The live inbox, and decisions in bulk.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ledger, stored } from "./support/bank.ts";
import { sees, submit } from "./support/chromium.ts";
import { pairedReviewer } from "./support/reviewer.ts";

const payment = (amount: number) => ({ to: "Example Supplies", amount });

test("calls appear and leave by themselves, and ticks and a typed reason stay", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  let loads = 0;
  page.on("load", () => loads++);
  await sees(page, "Nothing is waiting.");

  await agent.hold("transfer", payment(10));
  await page.getByLabel("Send 10 to").check();
  await page.getByLabel("Reason").fill("Half typed");
  const second = await agent.hold("transfer", payment(20));
  await sees(page, "2 waiting");
  assert.match(await page.title(), /^\(2\) Inbox/);
  assert.equal(await page.getByLabel("Send 20 to").isChecked(), false);

  world.run("reject", second.id);
  await sees(page, "1 waiting");
  assert.equal(await page.getByLabel("Send 20 to").count(), 0);
  assert.equal(await page.getByLabel("Send 10 to").isChecked(), true);
  assert.equal(await page.getByLabel("Reason").inputValue(), "Half typed");
  assert.equal(loads, 0);
});

test("the keyboard keeps its place when a call arrives", async (t) => {
  const { agent, page } = await pairedReviewer(t);
  await agent.hold("transfer", payment(10));
  await page.getByLabel("Send 10 to").focus();
  await agent.hold("transfer", payment(20));
  await sees(page, "2 waiting");

  await page.keyboard.press("Space");
  assert.equal(await page.getByLabel("Send 10 to").isChecked(), true);
});

test("a bulk decision covers the ticked calls and no other", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  const hold = (amount: number) => agent.hold("transfer", payment(amount));
  const [first, second, third] = [await hold(10), await hold(20), await hold(30)];
  await page.getByLabel("Send 10 to").check();
  await page.getByLabel("Send 30 to").check();
  await submit(page, "Approve selected");
  await sees(page, "2 of 2 approved");
  assert.match((await agent.outcome(first)).text, /Sent 10/);
  assert.match((await agent.outcome(third)).text, /Sent 30/);

  await page.getByRole("link", { name: "Back to the inbox" }).click();
  await page.getByLabel("Send 20 to").check();
  await page.getByLabel("Reason").fill("A duplicate");
  await submit(page, "Reject selected");
  await sees(page, "1 of 1 rejected");
  assert.match((await agent.outcome(second)).text, /REJECTED.*A duplicate/);
  assert.deepEqual(new Set(ledger(world)), new Set([payment(10), payment(30)]));
});

test("a call that is edited loses its tick", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  const action = await agent.hold("transfer", payment(10));
  await page.getByLabel("Send 10 to").check();

  const edited = await fetch(new URL(`api/v1/approvals/${action.id}/edit`, page.url()), {
    method: "POST",
    headers: { authorization: "Bearer alice-token", "content-type": "application/json" },
    body: JSON.stringify({ arguments: payment(9000) }),
  });
  assert.equal(edited.status, 200);
  assert.equal(await page.getByLabel("Send 9000 to").isChecked(), false);

  await submit(page, "Approve selected");
  await sees(page, "Nothing was selected");
  assert.equal(stored(world, action).status, "awaiting_approval");
});
