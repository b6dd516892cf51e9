// Headless Chromium, and what a reviewer does in it.
import assert from "node:assert/strict";
import { after, type TestContext } from "node:test";
import { type Browser, type BrowserContextOptions, chromium, type Page } from "playwright-core";
import type { World } from "../../world.ts";

export const PHONE = { viewport: { width: 360, height: 740 }, deviceScaleFactor: 2, isMobile: true, hasTouch: true };
export const DESKTOP = { viewport: { width: 1280, height: 800 } };

/** A name that is not loopback to the gate, and that only this browser resolves. */
export const LAN_HOST = "laptop.test";

export const CHROMIUM = process.env["CHROMIUM"] ?? "/usr/bin/chromium";

let launched: Promise<Browser> | undefined;
after(async () => (await launched)?.close());

function onThisMachine(): Promise<Browser> {
  launched ??= chromium.launch({
    executablePath: CHROMIUM,
    args: [`--host-resolver-rules=MAP ${LAN_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`],
  });
  return launched;
}

/** Chromium as a script starts it, such as in another network namespace. */
export function launchThrough(script: string): Promise<Browser> {
  return chromium.launch({ executablePath: script });
}

/** A browser of its own, with no cookies. A CSP violation or a script error in it fails the test. */
export async function newBrowser(t: TestContext, options: BrowserContextOptions = PHONE, own?: Browser): Promise<Page> {
  const context = await (own ?? (await onThisMachine())).newContext({ locale: "en-GB", timezoneId: "UTC", ...options });
  context.setDefaultTimeout(60_000);
  const faults: string[] = [];
  context.on("weberror", (fault) => faults.push(String(fault.error())));
  context.on("console", (message) => {
    // Chromium also logs every refusal's status, and a gate that has gone away.
    if (message.type() === "error" && !message.text().startsWith("Failed to load resource")) faults.push(message.text());
  });
  t.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  return context.newPage();
}

/** The first link in a command's output. */
export function linkIn(output: string): string {
  return /https?:\/\/\S+/.exec(output)?.[0] ?? assert.fail(`no link in: ${output}`);
}

export function button(page: Page, name: string) {
  return page.getByRole("button", { name, exact: true });
}

/** Presses a form's button, and waits for the page that answers it. */
export async function submit(page: Page, name: string): Promise<void> {
  await Promise.all([page.waitForEvent("load"), button(page, name).click()]);
}

export async function pair(page: Page, world: World, ...options: string[]): Promise<Page> {
  await page.goto(linkIn(world.typed("pair", ...options)));
  await submit(page, "Pair this browser");
  await sees(page, "Inbox");
  return page;
}

export async function sees(page: Page, text: string | RegExp): Promise<void> {
  try {
    await page.locator("main").getByText(text).first().waitFor();
  } catch {
    assert.fail(`the page does not show ${String(text)}:\n${await page.locator("body").innerText()}`);
  }
}

/** Presses Approve, and waits until the page says that the call has run. */
export async function approve(page: Page): Promise<void> {
  await submit(page, "Approve");
  await sees(page, /, and executed\./);
}
