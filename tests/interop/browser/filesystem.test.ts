// The main promise, with the official client and the official filesystem server.
import assert from "node:assert/strict";
import { existsSync, mkdirSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { eventually, official, World } from "../world.ts";
import { Agent } from "./support/agent.ts";
import { approve, button, newBrowser, pair, sees } from "./support/chromium.ts";

test("a write waits across kill -9, and happens once the agent's link is approved in a paired browser", async (t) => {
  const world = new World(t).configure(
    { mcp_servers: [{ alias: "files", approval: true }] },
    { servers: { files: official("filesystem", "project") } },
  );
  mkdirSync(world.path("project"));
  const path = world.path("project/notes.txt");

  const first = await Agent.stdio(t, world);
  const action = await first.hold("write_file", { path, content: "Approved first.\n" });
  assert.equal(existsSync(path), false);

  await first.killProxy();
  const second = await Agent.stdio(t, world);
  const waiting = await second.call("await_action", { action_id: action.id, wait_seconds: 1 });
  assert.equal(waiting.action?.status, "awaiting_approval");
  await eventually("the link from before the restart", () => fetch(action.review_url).then(({ ok }) => ok, () => false));

  const page = await newBrowser(t);
  await page.goto(action.review_url);
  await sees(page, "Pair this browser to decide");
  assert.equal(await button(page, "Approve").count(), 0);

  await pair(page, world);
  await page.goto(action.review_url);
  await sees(page, "Approved first.");
  assert.equal(existsSync(path), false);

  await approve(page);
  assert.equal(readFileSync(path, "utf8"), "Approved first.\n");
  const outcome = await second.outcome(action);
  assert.equal(outcome.isError, false);
  assert.match(outcome.text, /Successfully wrote/);
});
