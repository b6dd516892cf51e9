// The examples of the ask API work as they stand, the ADK one with the real google-adk.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { join } from "node:path";
import { test, type TestContext } from "node:test";
import { promisify } from "node:util";
import { PYTHON, script } from "./python.ts";
import { type Action, rest } from "./rest.ts";
import { eventually, freePort, ROOT, World } from "./world.ts";

const EXAMPLES = join(ROOT, "examples/ask");
const APPROVE = { status: "approved" };
const REJECT = { status: "rejected", reason: "Not this one." };

/** Starts the example's gate, then Python with these arguments. */
async function start(t: TestContext, args: string[]): Promise<{ gate: string; run: Promise<{ stdout: string }> }> {
  const world = new World(t);
  const shared = { GATE_ADDRESS: `127.0.0.1:${await freePort()}`, AGENT_TOKEN: "agent-token" };
  const own = { ALICE_TOKEN: "alice-token", HOME: world.folder, XDG_DATA_HOME: world.folder };
  const gate = await world.serveHttp(["--config", join(EXAMPLES, "proxy.agf.yaml")], { ...shared, ...own });
  const run = promisify(execFile)(PYTHON, args, { env: { ...process.env, ...shared } });
  t.after(() => run.child.kill());
  return { gate, run };
}

/** Runs an example to its end, with this response to what it asks. The action's status shows whether it claimed. */
async function decide(t: TestContext, args: string[], response: object): Promise<{ output: string; action: Action }> {
  const { gate, run } = await start(t, args);
  const pending = async () => (await rest<{ approvals: Action[] }>(gate, "/approvals/pending")).approvals.at(0);
  const ended = run.then(({ stdout }) => assert.fail(`it ended without a decision: ${stdout}`));
  const { id } = await Promise.race([eventually("the ask", pending), ended]);
  await rest(gate, `/approvals/${id}/respond`, response);
  return { output: (await run).stdout, action: await rest(gate, `/approvals/${id}`) };
}

const delegation = (tier: string) => [join(EXAMPLES, "delegation.py"), "Acme", tier];

test("a delegation that the condition does not match needs no approval", async (t) => {
  const { gate, run } = await start(t, delegation("free"));
  assert.equal((await run).stdout, "The mailer has done this: Apologise to Acme for the delay\n");
  assert.deepEqual((await rest<{ approvals: Action[] }>(gate, "/approvals")).approvals, []);
});

test("an approved delegation is claimed and done", async (t) => {
  const { output, action } = await decide(t, delegation("enterprise"), APPROVE);
  assert.equal(output, "The mailer has done this: Apologise to Acme for the delay\n");
  assert.deepEqual([action.message, action.status], ["Let mailer write to Acme?", "executed"]);
});

test("an edited delegation is done as edited", async (t) => {
  const edit = { ...APPROVE, modified_arguments: { task: "Thank Acme" } };
  const { output, action } = await decide(t, delegation("enterprise"), edit);
  assert.deepEqual([output, action.status], ["The mailer has done this: Thank Acme\n", "executed"]);
});

test("a rejected delegation is not done, and the reason comes back", async (t) => {
  const { output } = await decide(t, delegation("enterprise"), REJECT);
  assert.match(output, /^Not delegated\. .*Not this one\..*\n$/);
});

const refund = JSON.stringify({ name: "refund", args: { order: "A17", amount: 40 } });
const adk = [script("scripted_model.py"), join(EXAMPLES, "adk_confirmation.py"), "scripted", refund];

test("ADK runs a tool once after its approval is claimed", async (t) => {
  const { output, action } = await decide(t, adk, APPROVE);
  assert.equal(output, 'Refunded 40 on order A17.\n{"refunded": 40}\n');
  assert.deepEqual([action.message, action.status], ["Refund 40 on order A17?", "executed"]);
});

test("ADK does not run a rejected tool, and tells its model", async (t) => {
  const { output } = await decide(t, adk, REJECT);
  assert.match(output, /^Not confirmed\. .*Not this one\..*\n\{"error": "This tool call is rejected\."\}\n$/);
});

test("ADK does not run the original arguments on the approval of edited ones", async (t) => {
  const { output, action } = await decide(t, adk, { ...APPROVE, modified_arguments: { order: "A17", amount: 4 } });
  assert.match(output, /^Not confirmed\. This is not what was approved.*\n\{"error": ".* rejected\."\}\n$/);
  assert.equal(action.status, "approved");
});
