// The usual start of a test: an agent at the bank, and alice with a paired phone.
import type { TestContext } from "node:test";
import { World } from "../../world.ts";
import { Agent } from "./agent.ts";
import { withBank } from "./bank.ts";
import { newBrowser, pair } from "./chromium.ts";

/** The page is left on the inbox. */
export async function pairedReviewer(t: TestContext) {
  const world = withBank(new World(t));
  const agent = await Agent.stdio(t, world);
  return { world, agent, page: await pair(await newBrowser(t), world) };
}
