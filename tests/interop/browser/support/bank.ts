// A gate in front of the bank server: every transfer is held, and a large one needs the role finance.
import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { World } from "../../world.ts";

export const BANK_POLICY = {
  alias: "bank",
  allowed_tools: ["statement", { name: "transfer", approval: { message_template: "Send {{tool_args.amount}} to {{tool_args.to}}?" } }],
};

export function bankServer(world: World): object {
  return { command: process.execPath, args: [join(import.meta.dirname, "bank-server.ts"), world.path("ledger")], redact: ["pin"] };
}

export function withBank(world: World, settings: object = {}): World {
  return world.configure({ mcp_servers: [BANK_POLICY] }, { servers: { bank: bankServer(world) }, ...settings });
}

/** Writes a governance rule for transfers of 10,000 or more, and returns the settings that apply it. */
export function largePayments(world: World, approvers: object): object {
  const condition = { args_match: { amount: { gte: 10_000 } } };
  const rule = { name: "large-payments", match: { tool: "transfer" }, condition, action: "require_approval", approvers };
  world.write("policies/payments.yaml", JSON.stringify({ applies_to: "always", rules: [rule] }));
  return { policy_registry: "policies" };
}

/** Keeps the bank from answering until the function that this returns is called. */
export function pauseBank(world: World): () => void {
  world.write("ledger.paused", "");
  return () => rmSync(world.path("ledger.paused"));
}

/** The arguments of every call that has reached the bank. */
export function ledger(world: World): unknown[] {
  const text = existsSync(world.path("ledger")) ? readFileSync(world.path("ledger"), "utf8") : "";
  return text.split("\n").filter(Boolean).map((line): unknown => JSON.parse(line));
}

/** An action as the store has it. A ledger that is empty proves little while a release may be under way. */
export function stored(world: World, { id }: { id: string }): { status: string; resolved_by: string | null; proof: string | null } {
  return JSON.parse(world.run("show", id, "--json")) as ReturnType<typeof stored>;
}
