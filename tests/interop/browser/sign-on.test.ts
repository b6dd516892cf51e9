// Single sign-on with a real OpenID provider: who may decide, and whose tokens never do.
import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { ClientCredentialsProvider, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { freePort, World } from "../world.ts";
import { type Action, Agent } from "./support/agent.ts";
import { largePayments, ledger, stored, withBank } from "./support/bank.ts";
import { approve, button, newBrowser, sees } from "./support/chromium.ts";
import { CLIENT_SECRET, IdentityProvider, signIn } from "./support/provider.ts";

const SMALL = { to: "Example Supplies", amount: 1250 };
const LARGE = { to: "Example Supplies", amount: 48_000 };

async function gateWithSignOn(t: TestContext) {
  const [world, listen] = [new World(t), `127.0.0.1:${await freePort()}`];
  const provider = await IdentityProvider.start(t, `http://${listen}`);
  const oidc = { issuer: provider.issuer, client_id: "countersign", client_secret: CLIENT_SECRET, roles_claim: "realm_access.roles" };
  const base = await withBank(world, { listen, oidc, reviewers: [], ...largePayments(world, { roles: ["finance"] }) }).serveHttp();

  const post = (path: string, token: string, body: object) =>
    fetch(`${base}${path}`, {
      method: "POST",
      headers: { authorization: `Bearer ${token}`, "content-type": "application/json", accept: "application/json, text/event-stream" },
      body: JSON.stringify(body),
    });
  return {
    world,
    provider,
    base,
    post,
    agent: await Agent.http(t, base, await provider.serviceToken("coding-agent")),
    respond: async ({ id }: Action, token: string, status = "approved") => (await post(`/api/v1/approvals/${id}/respond`, token, { status })).status,
    assertStillHeld: (action: Action) => assert.deepEqual([stored(world, action).status, ledger(world)], ["awaiting_approval", []]),
  };
}

test("a reviewer signs in by code and PKCE, comes back to the link, and approves", async (t) => {
  const { world, agent, assertStillHeld } = await gateWithSignOn(t);
  const action = await agent.hold("transfer", SMALL);
  const page = await newBrowser(t);
  await page.goto(action.review_url);
  assert.equal(await button(page, "Approve").count(), 0);

  const authorization = page.waitForRequest(/\/auth\?/);
  await signIn(page, "carol");
  const asked = new URL((await authorization).url()).searchParams;
  assert.deepEqual([asked.get("response_type"), asked.get("code_challenge_method")], ["code", "S256"]);
  assert.equal(page.url(), action.review_url);
  assertStillHeld(action);

  await approve(page);
  const { resolved_by, proof } = stored(world, action);
  assert.deepEqual([resolved_by, proof, ledger(world)], ["carol", "single_sign_on", [SMALL]]);
});

test("a governance rule's role comes from the provider's claim", async (t) => {
  const { world, provider, agent, respond, assertStillHeld } = await gateWithSignOn(t);
  const action = await agent.hold("transfer", LARGE);
  const [carol, bob] = [await newBrowser(t), await newBrowser(t)];

  await carol.goto(action.review_url);
  await signIn(carol, "carol");
  await sees(carol, "needs the role finance, which carol does not have");
  assert.equal(await button(carol, "Approve").count(), 0);
  assert.equal(await respond(action, await provider.personToken("carol")), 403);
  assertStillHeld(action);

  await bob.goto(action.review_url);
  await signIn(bob, "bob");
  await approve(bob);
  assert.deepEqual(ledger(world), [LARGE]);
});

test("someone with no reviewing role, or no username, is not signed in", async (t) => {
  const { agent, assertStillHeld } = await gateWithSignOn(t);
  const action = await agent.hold("transfer", SMALL);
  for (const [account, reason] of [["dave", "dave has none of the roles that may review"], ["nameless", "gave no username"]]) {
    const page = await newBrowser(t);
    await page.goto(action.review_url);
    await signIn(page, account);
    await sees(page, reason);
    await page.goto(action.review_url);
    await sees(page, "Sign in to decide");
    assertStillHeld(action);
  }
});

test("an agent finds the provider from the 401, and calls with a client-credentials token", async (t) => {
  const { world, provider, base } = await gateWithSignOn(t);
  const refused = await fetch(`${base}/mcp`, { method: "POST" });
  const address = `${base}/.well-known/oauth-protected-resource`;
  assert.deepEqual([refused.status, refused.headers.get("www-authenticate")], [401, `Bearer resource_metadata="${address}"`]);
  for (const place of [address, `${address}/mcp`]) {
    assert.partialDeepStrictEqual(await (await fetch(place)).json(), { resource: `${base}/mcp`, authorization_servers: [provider.issuer] });
  }
  assert.deepEqual(ledger(world), []);

  const authProvider = new ClientCredentialsProvider({ clientId: "coding-agent", clientSecret: CLIENT_SECRET, expectedIssuer: provider.issuer });
  const agent = await Agent.over(t, new StreamableHTTPClientTransport(new URL(`${base}/mcp`), { authProvider }));
  assert.equal((await agent.call("statement", { month: "May" })).text, "Nothing was booked in May.");
  await agent.hold("transfer", SMALL);
  assert.deepEqual(ledger(world), [{ month: "May" }]);
});

test("on REST, only a reviewer's own valid token decides", async (t) => {
  const { world, provider, agent, post, respond, assertStillHeld } = await gateWithSignOn(t);
  const action = await agent.hold("transfer", SMALL);
  const bobs = await provider.personToken("bob");

  const notReviewers = {
    "an agent's token": await provider.serviceToken("coding-agent"),
    "a service account of the reviewers' client": await provider.serviceToken("countersign"),
    "a reviewer's token that was issued to an agent's client": await provider.personToken("bob", "coding-agent"),
    "a token with no username": await provider.personToken("nameless"),
    "the token of someone with no reviewing role": await provider.personToken("dave"),
  };
  for (const [name, token] of Object.entries(notReviewers)) {
    await t.test(`${name} decides nothing`, async () => {
      assert.deepEqual([await respond(action, token), await respond(action, token, "rejected")], [403, 403]);
      assertStillHeld(action);
    });
  }

  const invalid = {
    "an expired token": provider.altered(bobs, { exp: Math.floor(Date.now() / 1000) - 3600 }),
    "a token for another audience": await provider.personToken("bob", "countersign", "https://other.example/mcp"),
    "another issuer's token": provider.altered(bobs, { iss: `${provider.issuer}/other` }),
    "an unsigned token": provider.altered(bobs, {}, "none"),
  };
  for (const [name, token] of Object.entries(invalid)) {
    await t.test(`${name} is refused, on /mcp too`, async () => {
      const call = { jsonrpc: "2.0", id: 1, method: "tools/call", params: { name: "statement", arguments: { month: "May" } } };
      assert.deepEqual([await respond(action, token), (await post("/mcp", token, call)).status], [401, 401]);
      assertStillHeld(action);
    });
  }

  await t.test("the reviewer's token approves", async () => {
    // So the altered tokens were refused for their claims, and not for how they were made.
    const headers = { authorization: `Bearer ${provider.altered(bobs, {})}` };
    assert.equal((await fetch(new URL("../api/v1/approvals/pending", action.review_url), { headers })).status, 200);

    assert.equal(await respond(action, bobs), 200);
    assert.match((await agent.outcome(action)).text, /Sent 1250/);
    assert.deepEqual([stored(world, action).resolved_by, ledger(world)], ["bob", [SMALL]]);
  });
});
