// The gate before one server, whose `read` passes and whose `send` is held.
import type { TestContext } from "node:test";
import { type Result, held } from "../answers.ts";
import { type Agent, proxy, typescript1 } from "../clients.ts";
import { approve } from "../rest.ts";
import { World } from "../world.ts";

export function gateBefore(t: TestContext, entry: object, settings: object = {}): World {
  const rules = { alias: "odd", approval: true, allowed_tools: [{ name: "read", approval: false }, "*"] };
  return new World(t).configure({ mcp_servers: [rules] }, { servers: { odd: entry }, ...settings });
}

export async function agentOf(t: TestContext, world: World): Promise<Agent> {
  return typescript1(t, await proxy(world, "stdio"), "2025-11-25");
}

/** Has `send` held and approved, and returns its result. */
export async function sendApproved(agent: Agent, whileHeld?: () => void): Promise<Result> {
  const action = held(await agent.call("send", {}));
  whileHeld?.();
  await approve(action);
  return agent.call("await_action", { action_id: action.id });
}
