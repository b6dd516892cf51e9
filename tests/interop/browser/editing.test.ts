// Editing a held call's arguments, and what that does to a page that shows the old ones.
import assert from "node:assert/strict";
import { test } from "node:test";
import type { Page } from "playwright-core";
import type { Action } from "./support/agent.ts";
import { ledger, stored } from "./support/bank.ts";
import { approve, button, newBrowser, pair, PHONE, sees, submit } from "./support/chromium.ts";
import { pairedReviewer } from "./support/reviewer.ts";

const PAYMENT = { to: "Example Supplies", amount: 1250, pin: "open-sesame" };

async function editAmount(page: Page, action: Action, amount: string): Promise<void> {
  await page.goto(action.review_url);
  await page.getByRole("link", { name: "Edit the arguments" }).click();
  await page.getByLabel("amount").fill(amount);
  await submit(page, "Save");
}

test("an invalid edit keeps what was typed, and marks the field", async (t) => {
  const { agent, page } = await pairedReviewer(t);
  const action = await agent.hold("transfer", PAYMENT);
  await page.goto(`${action.review_url}/edit`);
  await page.getByLabel("memo").fill("Invoice 1042\nsecond line");

  for (const amount of ["12,50", "-5"]) {
    await page.getByLabel("amount").fill(amount);
    await submit(page, "Save");
    assert.equal(await page.getByLabel("amount").inputValue(), amount);
    assert.equal(await page.getByLabel("amount").getAttribute("aria-invalid"), "true");
    assert.equal(await page.getByLabel("memo").inputValue(), "Invoice 1042\nsecond line");
    assert.equal(await page.getByLabel("memo").getAttribute("aria-invalid"), null);
  }

  await page.getByText("Edit as JSON").click();
  await page.getByLabel("All arguments").fill('{"to": ');
  await Promise.all([page.waitForEvent("load"), button(page, "Save").last().click()]);
  await sees(page, "Not saved");
  assert.equal(await page.getByLabel("All arguments").inputValue(), '{"to": ');

  await page.goto(action.review_url);
  await sees(page, "revision 1");
});

test("a refused edit is explained in whole sentences", async (t) => {
  const { agent, page } = await pairedReviewer(t);
  await editAmount(page, await agent.hold("transfer", PAYMENT), "12,50");
  assert.doesNotMatch(await page.getByRole("alert").innerText(), /\.\.|amount This/);
});

test("an edit shows as a diff, runs only once approved, and the agent is told of it", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  const action = await agent.hold("transfer", PAYMENT);
  await editAmount(page, action, "125");

  await sees(page, "Edited by alice");
  assert.deepEqual(await page.locator(".diff del").allInnerTexts(), ["1250"]);
  assert.deepEqual(await page.locator(".diff ins").allInnerTexts(), ["125"]);
  assert.equal(stored(world, action).status, "awaiting_approval");
  assert.deepEqual(ledger(world), []);

  await approve(page);
  assert.deepEqual(ledger(world), [{ ...PAYMENT, amount: 125 }]);
  assert.match((await agent.outcome(action)).text, /amount: 1250 → 125/);
});

test("an open page keeps what it showed, and stops deciding, when someone else edits", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  const action = await agent.hold("transfer", PAYMENT);
  await page.goto(action.review_url);
  await editAmount(await pair(await newBrowser(t), world), action, "9000");

  await sees(page, "This action has changed since you opened it.");
  assert.equal(await page.locator("h1").innerText(), "Send 1250 to Example Supplies?");
  assert.equal(await button(page, "Approve").isDisabled(), true);

  await page.getByRole("link", { name: "Read the new version" }).click();
  await sees(page, "Send 9000 to Example Supplies?");
  await approve(page);
  assert.deepEqual(ledger(world), [{ ...PAYMENT, amount: 9000 }]);
});

test("with JavaScript off, an approval from a page that an edit has overtaken is refused", async (t) => {
  const { world, agent, page: editor } = await pairedReviewer(t);
  const action = await agent.hold("transfer", PAYMENT);
  const page = await pair(await newBrowser(t, { ...PHONE, javaScriptEnabled: false }), world);
  await page.goto(action.review_url);
  await editAmount(editor, action, "9000");

  await submit(page, "Approve");
  assert.match(await page.getByRole("alert").innerText(), /changed/);
  assert.equal(await page.locator("h1").innerText(), "Send 9000 to Example Supplies?");
  assert.equal(stored(world, action).status, "awaiting_approval");
  assert.deepEqual(ledger(world), []);
});
