// Single sign-on with stand-ins that answer as Okta, Dex and Entra are documented to.
import assert from "node:assert/strict";
import { generateKeyPairSync, sign } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { type TestContext, test } from "node:test";
import { Bank } from "./bank.ts";
import { COUNTERSIGN, freePort } from "./world.ts";

const { privateKey, publicKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
const encode = (value: object) => Buffer.from(JSON.stringify(value)).toString("base64url");

/** What a browser's sign-in gets, and how the client must prove itself. */
interface SignIn {
  id: object;
  access: object;
  method: "client_secret_basic" | "client_secret_post";
}

async function signOn(t: TestContext, settings: object, signIn?: SignIn) {
  let nonce = "";
  const token = (claims: object) => {
    const exp = Math.floor(Date.now() / 1000) + 600;
    const content = `${encode({ alg: "RS256" })}.${encode({ iss: issuer, exp, ...claims })}`;
    return `${content}.${sign("sha256", Buffer.from(content), privateKey).toString("base64url")}`;
  };
  const answer = (path: string | undefined, form: URLSearchParams, hasBasic: boolean): [number, object] => {
    if (path === "/keys") return [200, { keys: [publicKey.export({ format: "jwk" })] }];
    if (path !== "/token") {
      const endpoints = {
        authorization_endpoint: `${issuer}/authorize`,
        token_endpoint: `${issuer}/token`,
        jwks_uri: `${issuer}/keys`,
      };
      return [200, { issuer, ...endpoints, token_endpoint_auth_methods_supported: [signIn?.method] }];
    }
    const isProved =
      signIn?.method === "client_secret_basic"
        ? hasBasic && !form.has("client_id")
        : !hasBasic && form.has("client_secret");
    if (!signIn || !isProved)
      return [401, { error: "invalid_request", error_description: "Cannot supply multiple client credentials." }];
    return [
      200,
      {
        id_token: token({ aud: "gate", nonce, ...signIn.id }),
        access_token: token(signIn.access),
        token_type: "Bearer",
        expires_in: "3599",
      },
    ];
  };
  const server = createServer((request, response) => {
    void text(request).then((form) => {
      const [status, body] = answer(
        request.url,
        new URLSearchParams(form),
        request.headers.authorization !== undefined,
      );
      response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
    });
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  const issuer = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const bank = new Bank(t, { oidc: { issuer, client_id: "gate", client_secret: "secret", ...settings } });
  const base = await bank.serveHttp();

  return {
    base,
    /** Whom the gate takes the holder of such a token for. */
    async holder(claims: object): Promise<string> {
      const { status } = await fetch(`${base}/api/v1/approvals/pending`, {
        headers: { authorization: `Bearer ${token(claims)}` },
      });
      return { 200: "reviewer", 403: "agent", 401: "nobody" }[status] ?? String(status);
    },
    /** Signs a browser in, and returns the list of those that are. */
    async signIn(): Promise<string> {
      const begun = await fetch(`${base}/sign-in`, { redirect: "manual" });
      const asked = new URL(begun.headers.get("location") ?? "").searchParams;
      nonce = asked.get("nonce") ?? "";
      const cookie = begun.headers
        .getSetCookie()
        .map((line) => line.split(";")[0])
        .join("; ");
      const finished = await fetch(`${base}/signed-in?code=c&state=${asked.get("state")}`, {
        redirect: "manual",
        headers: { cookie },
      });
      assert.ok(finished.status < 400, await finished.text());
      return bank.run("devices");
    },
  };
}

test("Okta", async (t) => {
  const access = {
    aud: "api://default",
    sub: "dana@example.com",
    uid: "00u1",
    cid: "gate",
    scp: ["openid"],
    groups: ["reviewer"],
  };
  const id = { sub: "00u1", preferred_username: "dana@example.com" };
  const okta = await signOn(
    t,
    { audience: "api://default", roles_claim: "groups" },
    { id, access, method: "client_secret_basic" },
  );
  assert.match(await okta.signIn(), /dana@example\.com/);
  assert.equal(await okta.holder(access), "reviewer");
  assert.equal(await okta.holder({ ...access, cid: "ide" }), "agent");
  assert.equal(await okta.holder({ ...access, sub: "gate", uid: undefined }), "agent");
});

test("Dex", async (t) => {
  const subject = (...fields: string[]) =>
    Buffer.concat(fields.map((field, n) => Buffer.from([0x0a + 8 * n, field.length, ...Buffer.from(field)]))).toString(
      "base64url",
    );
  const dana = { aud: "gate", sub: subject("dana", "ldap"), preferred_username: "dana", groups: ["reviewer"] };
  const settings = { audience: "gate", roles_claim: "groups" };
  const dex = await signOn(t, { ...settings, reviewer_clients: ["gate"] });
  assert.equal(await dex.holder(dana), "reviewer");
  for (const agents of [
    { aud: ["gate", "ide"], azp: "ide" },
    { aud: ["gate", "ide"] },
    { azp: "ide" },
    { sub: "not from Dex" },
    { sub: subject("gate") },
  ]) {
    assert.equal(await dex.holder({ ...dana, ...agents }), "agent", JSON.stringify(agents));
  }
  assert.equal(await dex.holder({ ...dana, aud: "ide" }), "nobody");
  // An audience alone says nothing of the holder, unless the settings do.
  assert.equal(await (await signOn(t, settings)).holder(dana), "agent");
});

test("Entra", async (t) => {
  const access = {
    aud: "api-id",
    sub: "for-the-api",
    oid: "o1",
    azp: "gate",
    scp: "access",
    preferred_username: "dana",
    roles: ["reviewer"],
  };
  const id = { sub: "for-the-client", oid: "o1", preferred_username: "dana" };
  const entra = await signOn(
    t,
    { audience: "api-id", agent_scopes: ["api://api-id/access"] },
    { id, access, method: "client_secret_post" },
  );
  const metadata = (await (await fetch(`${entra.base}/.well-known/oauth-protected-resource/mcp`)).json()) as {
    scopes_supported: unknown;
  };
  assert.deepEqual(metadata.scopes_supported, ["api://api-id/access"]);
  assert.match(
    (await fetch(`${entra.base}/mcp`, { method: "POST" })).headers.get("www-authenticate") ?? "",
    /scope="api:\/\/api-id\/access"/,
  );
  assert.match(await entra.signIn(), /dana/);
  assert.equal(await entra.holder(access), "reviewer");
  for (const agents of [{ azp: "ide" }, { idtyp: "app" }])
    assert.equal(await entra.holder({ ...access, ...agents }), "agent");
});

test("another person's access token lends no roles to a sign-in", async (t) => {
  const access = { sub: "erin", uid: "00u2", oid: "o2", roles: ["admin"] };
  const provider = await signOn(
    t,
    {},
    { id: { sub: "00u1", preferred_username: "dana" }, access, method: "client_secret_basic" },
  );
  await assert.rejects(provider.signIn(), /none of the roles/);
});

test("a claim's path may have parts with dots", async (t) => {
  const paths = {
    "resource_access.gate.example.com.roles": {
      resource_access: { gate: {}, "gate.example.com": { roles: ["reviewer"] } },
    },
    "https://example.com/claims.roles": { "https://example.com/claims": { roles: ["reviewer"] } },
  };
  for (const [path, roles] of Object.entries(paths)) {
    const provider = await signOn(t, { audience: "api", roles_claim: path });
    const dana = { aud: "api", sub: "1", azp: "gate", preferred_username: "dana" };
    assert.deepEqual(
      [await provider.holder({ ...dana, ...roles }), await provider.holder(dana)],
      ["reviewer", "agent"],
    );
  }
});

test("check says that the provider cannot be reached", async (t) => {
  const bank = new Bank(t, { oidc: { issuer: `http://127.0.0.1:${await freePort()}`, client_id: "gate" } });
  await once(bank.start(COUNTERSIGN, ["check"]), "close");
  assert.match(bank.log, /the identity provider cannot be used: .*refused/);
});
