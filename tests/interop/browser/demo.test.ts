// `countersign demo`, decided in a browser.
import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { COUNTERSIGN, eventually, World } from "../world.ts";
import { approve, newBrowser, sees } from "./support/chromium.ts";

test("with no terminal the demo waits for its link to be approved, and ends with the result", async (t) => {
  const world = new World(t);
  const demo = world.start(COUNTERSIGN, ["demo"]);
  const ended = once(demo, "close");
  const link = await eventually("the link", () => /Open this link:\s+(\S+)[^]*Waiting for your decision/.exec(world.log)?.[1]);

  const page = await newBrowser(t);
  await page.goto(link);
  await sees(page, "Send 1250 to Example Supplies Ltd?");
  await sees(page, "Takes 1250 from a balance of 5000");
  assert.match(world.log, /preview Takes 1250 from a balance of 5000/);
  assert.equal(demo.exitCode, null);
  await approve(page);

  assert.deepEqual(await ended, [0, null], world.log);
  assert.match(world.log, /The agent collects the outcome[^]*Sent 1250[^]*3750/);
});
