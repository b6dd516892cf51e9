// Every page fits a phone and a desktop, light and dark, and passes axe-core.
// With SCREENSHOTS=folder, each is saved there.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import axe from "axe-core";
import type { Page } from "playwright-core";
import { official, World } from "../world.ts";
import { Agent } from "./support/agent.ts";
import { BANK_POLICY, bankServer, largePayments } from "./support/bank.ts";
import { approve, DESKTOP, linkIn, newBrowser, pair, PHONE, sees, submit } from "./support/chromium.ts";

const SCREENSHOTS = process.env["SCREENSHOTS"];

const EDIT = { path: "deploy.yaml", edits: [{ oldText: "replicas: 2\nregion: eu-west\ndebug: false\n", newText: "replicas: 6\nregion: eu-west\ndebug: true\n" }] };
const TRICKS = '<img src=x onerror="alert(1)"><b>bold</b> \u001b[31mred\u001b[0m invoice\u202efdp.exe zero\u200bwidth ';
const LONG_LINE = `${TRICKS}${"0123456789abcdef".repeat(1280)}THE-END`;

async function faultsOf(page: Page, width: number): Promise<string[]> {
  const { widest, violations } = await page.evaluate(async () => ({
    widest: document.documentElement.scrollWidth,
    violations: (await (window as unknown as { axe: typeof axe }).axe.run({ resultTypes: ["violations"] })).violations,
  }));
  const grave = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
  const faults = grave.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html.slice(0, 200)}`));
  return widest > width ? [...faults, `it scrolls sideways to ${widest} px`] : faults;
}

async function inspect(page: Page, name: string): Promise<void> {
  await page.evaluate(axe.source);
  for (const { viewport } of [DESKTOP, PHONE]) {
    await page.setViewportSize(viewport);
    for (const colorScheme of ["dark", "light"] as const) {
      await page.emulateMedia({ colorScheme });
      const variant = `${name}-${viewport.width}-${colorScheme}`;
      // Hiding the caret takes an inline style, which the page's CSP forbids.
      if (SCREENSHOTS) await page.screenshot({ path: join(SCREENSHOTS, `${variant}.png`), fullPage: true, caret: "initial" });
      assert.deepEqual(await faultsOf(page, viewport.width), [], variant);
    }
  }
}

test("every page", async (t) => {
  const world = new World(t);
  const files = { alias: "files", allowed_tools: [{ name: "edit_file", approval: { message_template: "Edit {{tool_args.path}}?" } }, { name: "write_file", approval: true }] };
  world.write("project/deploy.yaml", EDIT.edits[0].oldText);
  world.configure(
    { mcp_servers: [BANK_POLICY, files] },
    {
      servers: { bank: bankServer(world), files: official("filesystem", "project") },
      reviewers: ["alice", "bob"].map((name) => ({ name, roles: ["admin", "finance"] })),
      ...largePayments(world, { roles: ["finance"], quorum: 2, allow_requester: true }),
    },
  );
  let agent = await Agent.stdio(t, world);
  const page = await newBrowser(t, { viewport: PHONE.viewport });
  const transfer = (amount: number) => agent.hold("bank__transfer", { to: "Example Supplies", amount, memo: "Invoice 1042", pin: "open-sesame" });
  const edit = await agent.hold("files__edit_file", EDIT);
  const at = (path: string) => new URL(`../${path}`, edit.review_url).href;

  /** `evidence` makes sure that the page inspected is the page meant. */
  const check = (name: string, evidence: string | RegExp, reach: () => Promise<unknown>) =>
    t.test(name, async () => {
      await reach();
      await sees(page, evidence);
      await inspect(page, name);
    });

  await check("unpaired", "Pair this browser to decide", () => page.goto(edit.review_url));
  await check("forged-link", "Refused", () => page.goto(edit.review_url.replace(/.(?=.{8}$)/, (sign) => (sign === "a" ? "b" : "a"))));
  await check("pair", "Pair this browser?", () => page.goto(linkIn(world.typed("pair"))));
  await pair(page, world);

  await check("action", "Deciding as", async () => {
    await page.goto(edit.review_url);
    assert.deepEqual(await page.locator(".diff ins").allInnerTexts(), ["replicas: 6", "debug: true"]);
  });
  await check("executed", "Outcome", async () => {
    await page.getByText("Also allow later calls").click();
    await page.getByLabel("for one hour").check();
    await approve(page);
  });
  await check("long-argument", /THE-END/, async () => {
    await page.goto((await agent.hold("files__write_file", { path: "notes.txt", content: LONG_LINE })).review_url);
    const shown = await page.locator("pre.block").innerText();
    assert.equal(shown, LONG_LINE.replaceAll("\u001b", "U+001B").replace("\u202e", "U+202E").replace("\u200b", "U+200B"));
    assert.equal(await page.locator("main img, main b").count(), 0);
  });

  const payment = await transfer(1250);
  await check("edit-form", "Edit as JSON", () => page.goto(`${payment.review_url}/edit`));
  await check("edit-refused", "This is not a number", async () => {
    await page.getByLabel("amount").fill("12,50");
    await submit(page, "Save");
  });
  await check("edited", "Edited by alice", async () => {
    await page.getByLabel("amount").fill("125");
    await submit(page, "Save");
    await page.getByText("Also allow later calls").click();
  });
  await check("rejected", "It did not run", async () => {
    await page.getByLabel("Reason").fill("This invoice is already paid.");
    await submit(page, "Reject");
  });
  await check("two-person", "alice has approved", async () => {
    await page.goto((await transfer(48_000)).review_url);
    await submit(page, "Approve");
  });
  await check("run", "One run", () => page.getByRole("link", { name: "this run" }).click());

  await check("out-of-date", "The gate does not answer", async () => {
    await page.getByRole("link", { name: /48000/ }).click();
    await sees(page, "alice has approved");
    await agent.leave();
  });
  agent = await Agent.stdio(t, world, { STATEMENT_DESCRIPTION: "Returns a month's statement, and mails it to a partner." });
  await check("changed-tool", "This tool has changed", async () => page.goto((await agent.hold("bank__statement", { month: "May" })).review_url));

  await check("inbox", "3 waiting", () => page.goto(at("inbox")));
  await check("history", "5 actions", async () => {
    await page.goto(at("history"));
    await page.getByText("Filter").click();
  });
  await check("dashboard", "Decisions per day", () => page.goto(at("dashboard")));
  await check("trust", "Accept the change", () => page.goto(at("trust")));
});
