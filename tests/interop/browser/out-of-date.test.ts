// What an open page does when it can no longer keep itself current.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Agent } from "./support/agent.ts";
import { ledger } from "./support/bank.ts";
import { approve, button, sees, submit } from "./support/chromium.ts";
import { pairedReviewer } from "./support/reviewer.ts";

const PAYMENT = { to: "Example Supplies", amount: 1250 };
const QUESTION = "Send 1250 to Example Supplies?";
const LOST = "The gate does not answer";

test("a page takes no decision while the gate is gone, and does once it is back", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  await page.goto((await agent.hold("transfer", PAYMENT)).review_url);
  await agent.leave();
  await sees(page, LOST);
  assert.ok(await button(page, "Approve").isDisabled());

  await Agent.stdio(t, world);
  await page.getByText(LOST).waitFor({ state: "hidden" });
  assert.deepEqual(ledger(world), []);
  await approve(page);
  assert.deepEqual(ledger(world), [PAYMENT]);
});

test("a call that was edited while the page had lost the gate cannot be approved on that page", async (t) => {
  const { world, agent, page } = await pairedReviewer(t);
  const { review_url } = await agent.hold("transfer", PAYMENT);
  await page.route(/after=/, (route) => route.abort());
  await page.goto(review_url);
  await sees(page, LOST);

  const otherTab = await page.context().newPage();
  await otherTab.goto(`${review_url}/edit`);
  await otherTab.getByLabel("amount").fill("9000");
  await submit(otherTab, "Save");
  await page.unrouteAll();
  await sees(page, "This action has changed");
  assert.ok(await button(page, "Approve").isDisabled());
  assert.deepEqual(ledger(world), []);
});

for (const status of [200, 429, 502]) {
  test(`another server's answer with status ${status} is not taken for the gate's`, async (t) => {
    const { agent, page } = await pairedReviewer(t);
    await page.route(/after=/, (route) => route.fulfill({ status, contentType: "text/html", body: "<main>Log in</main>" }));
    await page.reload();
    await sees(page, LOST);

    await agent.hold("transfer", PAYMENT);
    await page.unrouteAll();
    await sees(page, QUESTION);
  });
}

test("a page gives up on a request that gets no answer, and asks again", async (t) => {
  const { agent, page } = await pairedReviewer(t);
  const inbox = page.url();
  await page.goto("about:blank");
  await page.clock.install();
  const lost = Promise.withResolvers();
  await page.route(/after=/, lost.resolve);
  await page.goto(inbox);
  await lost.promise;
  await page.clock.fastForward("01:00");
  await sees(page, LOST);

  await agent.hold("transfer", PAYMENT);
  await page.unrouteAll();
  await page.clock.fastForward("01:00");
  await sees(page, QUESTION);
});

test("a page that the gate refuses to keep current says why", async (t) => {
  const { agent, page } = await pairedReviewer(t);
  const otherTab = await page.context().newPage();
  await otherTab.goto(new URL("trust", page.url()).href);
  await submit(otherTab, "Sign out");
  await agent.hold("transfer", PAYMENT);
  await sees(page, "Out of date. This browser is not signed in.");
});
