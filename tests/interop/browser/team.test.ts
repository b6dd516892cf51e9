// The team example, on the PostgreSQL that COUNTERSIGN_TEST_POSTGRES names.
import assert from "node:assert/strict";
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { SSEClientTransport } from "@modelcontextprotocol/client";
import { eventually } from "../world.ts";
import { Agent } from "./support/agent.ts";
import { ledger } from "./support/bank.ts";
import { approve, newBrowser, PHONE } from "./support/chromium.ts";
import { signIn } from "./support/provider.ts";
import { AGENT_TOKEN, startTeam } from "./support/team.ts";

const DATABASE = process.env["COUNTERSIGN_TEST_POSTGRES"] ?? "";
const skip = !DATABASE && "COUNTERSIGN_TEST_POSTGRES is not set";
const PAYMENT = { to: "Example Supplies", amount: 1250 };

async function kill(replica: ChildProcess): Promise<void> {
  assert.ok(replica.kill("SIGKILL"));
  await once(replica, "exit");
}

test("a call held through nginx is approved, and runs once, after its replica is killed", { skip }, async (t) => {
  const { world, base, replicas, logs } = await startTeam(t, DATABASE);
  const agent = await Agent.http(t, base, AGENT_TOKEN);
  const action = await agent.hold("transfer", PAYMENT);
  assert.ok(action.review_url.startsWith(`${base}/r/`), action.review_url);

  const holder = replicas.get(await eventually("the call's log line", () => /"POST \S+\/mcp" 200 .*?"(.*?)"/.exec(logs())?.[1]));
  assert.ok(holder, logs());
  await kill(holder);

  const page = await newBrowser(t, { ...PHONE, ignoreHTTPSErrors: true });
  await page.goto(`${action.review_url}?utm_source=chat`);
  await signIn(page, "bob");
  await page.goto(`${action.review_url}?utm_source=chat`);
  assert.deepEqual(ledger(world), []);
  await approve(page);

  const reconnected = await Agent.http(t, base, AGENT_TOKEN);
  assert.match((await reconnected.outcome(action)).text, /Sent 1250 to Example Supplies/);
  assert.deepEqual(ledger(world), [PAYMENT]);
  assert.match(logs(), /"POST \/countersign\/r\/-" 303/);
  assert.ok(!logs().includes(action.review_url.slice(-20)), logs());
});

test("nginx.conf", { skip }, async (t) => {
  const { base, replicas, logs } = await startTeam(t, DATABASE);

  await t.test("keeps each session transport on its replica, and streams", async (t) => {
    const requestInit = { headers: { authorization: `Bearer ${AGENT_TOKEN}` } };
    const legacy = await Agent.over(t, new SSEClientTransport(new URL(`${base}/sse`), { requestInit }));
    for (const agent of [legacy, await Agent.http(t, base, AGENT_TOKEN)]) {
      for (const month of ["May", "June", "July"]) {
        assert.equal((await agent.call("statement", { month })).text, `Nothing was booked in ${month}.`);
      }
    }
  });

  await t.test("keeps the metrics from the public", async () => {
    for (const address of replicas.keys()) assert.match(await (await fetch(`http://${address}/metrics`)).text(), /countersign_store_up 1/);
    for (const path of ["/metrics", "/countersign/metrics", "/countersign/%6detrics", "/countersign/countersign/metrics"]) {
      assert.equal((await fetch(new URL(path, base))).status, 404, path);
    }
  });

  await t.test("serves the protected-resource metadata wherever an agent looks", async () => {
    const challenge = (await fetch(`${base}/mcp`, { method: "POST" })).headers.get("www-authenticate");
    const named = /resource_metadata="(.*?)"/.exec(challenge ?? "")?.[1] ?? assert.fail(`no metadata in ${challenge}`);
    for (const place of [named, "/.well-known/oauth-protected-resource/countersign/mcp"]) {
      assert.partialDeepStrictEqual(await (await fetch(new URL(place, base))).json(), { resource: `${base}/mcp` });
    }
  });

  await t.test("logs no token, even when no replica answers", async () => {
    for (const replica of replicas.values()) await kill(replica);
    for (const path of ["r/hush", "r/hush/edit", "sign-in?next=r/hush", "pair/hush"]) {
      assert.equal((await fetch(`${base}/${path}`)).status, 502);
    }
    await eventually("the last log line", () => logs().includes('"GET /countersign/pair/-" 502'));
    assert.doesNotMatch(logs(), /hush/);
  });
});
