// Servers with certificates that OpenSSL makes, and that the system does not know.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { type TestContext, test } from "node:test";
import { textOf } from "../answers.ts";
import { COUNTERSIGN, World, eventually } from "../world.ts";
import { agentOf, gateBefore, sendApproved } from "./gate.ts";
import { type Exchange, OddServer } from "./server.ts";

const FOR_HERE = "-subj /CN=server -addext subjectAltName=IP:127.0.0.1";

/** Makes `NAME.pem` and `NAME.key` by each recipe, and returns the folder. */
function certificates(t: TestContext): World {
  const folder = new World(t);
  const openssl = (line: string) => execFileSync("openssl", line.split(" "), { cwd: folder.folder, stdio: "pipe" });
  const make = (name: string, options: string) =>
    openssl(
      `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${name}.key -out ${name}.pem ${options}`,
    );
  make("ca", "-subj /CN=Authority");
  make("issued", `${FOR_HERE} -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE`);
  make(
    "forged",
    `${FOR_HERE.replace("server", "forged")} -CA issued.pem -CAkey issued.key -addext basicConstraints=CA:FALSE`,
  );
  make("own", FOR_HERE);
  make("twin", FOR_HERE);
  make("plain", "-subj /CN=127.0.0.1");
  make("elsewhere", "-subj /CN=127.0.0.1 -addext subjectAltName=DNS:other.example");
  make("expired", FOR_HERE);
  openssl("x509 -in expired.pem -signkey expired.key -days -1 -out expired.pem");
  return folder;
}

function serve(t: TestContext, folder: World, name: string): Promise<OddServer> {
  const tls = { key: readFileSync(folder.path(`${name}.key`)), cert: readFileSync(folder.path(`${name}.pem`)) };
  return OddServer.start(t, () => false, { tls });
}

async function check(world: World, env: Record<string, string> = {}): Promise<string> {
  await once(world.start(COUNTERSIGN, ["check"], env), "close");
  return world.log;
}

test("a private authority, or a server's own certificate, is taken once it is trusted", async (t) => {
  const folder = certificates(t);
  for (const [name, trusted] of [
    ["issued", "ca"],
    ["own", "own"],
    ["plain", "plain"],
  ] as const) {
    const [server, file] = [await serve(t, folder, name), folder.path(`${trusted}.pem`)];
    assert.match(await check(gateBefore(t, { url: server.url })), /not trusted.*`ca_file`/, name);
    assert.deepEqual(server.received, []);
    for (const variable of ["SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS"]) {
      assert.match(
        await check(gateBefore(t, { url: server.url }), { [variable]: file }),
        /No faults/,
        `${name} ${variable}`,
      );
    }
    const agent = await agentOf(t, gateBefore(t, { url: server.url, ca_file: file }));
    assert.equal(textOf(await sendApproved(agent)), "send ran");
  }
});

test("trusting a certificate excuses neither another key, another host nor its age", async (t) => {
  const folder = certificates(t);
  const cases = [
    ["twin", "own", /not trusted/],
    ["elsewhere", "elsewhere", /another host/],
    ["expired", "expired", /expired/],
  ] as const;
  // A server's certificate vouches for no other.
  const forged = await serve(t, folder, "forged");
  assert.match(await check(gateBefore(t, { url: forged.url, ca_file: folder.path("issued.pem") })), /not trusted/);
  for (const [name, trusted, cause] of cases) {
    const [server, file] = [await serve(t, folder, name), folder.path(`${trusted}.pem`)];
    assert.match(await check(gateBefore(t, { url: server.url, ca_file: file })), cause);
    assert.match(await check(gateBefore(t, { url: server.url }), { SSL_CERT_FILE: file }), cause);
    assert.deepEqual(server.received, []);
  }
});

test("a sign-in, a channel and an identity provider each take `ca_file`", async (t) => {
  const folder = certificates(t);
  const tls = { key: readFileSync(folder.path("issued.key")), cert: readFileSync(folder.path("issued.pem")) };
  const describeItself = (x: Exchange) => {
    const issuer = new URL(x.server.url).origin;
    const endpoints = {
      authorization_endpoint: `${issuer}/authorize`,
      token_endpoint: issuer,
      jwks_uri: `${issuer}/keys`,
    };
    if (x.request.url === "/keys") return x.reply(200, { keys: [{ kty: "RSA", n: "AQAB", e: "AQAB" }] });
    if (x.request.url === "/.well-known/openid-configuration") return x.reply(200, { issuer, ...endpoints });
    return x.request.url?.includes("/.well-known") && x.reply(404);
  };
  const { url } = await OddServer.start(t, describeItself, { tls });
  const trusting = (trust: object) =>
    gateBefore(
      t,
      { url, oauth: { client_id: "app" }, ...trust },
      {
        notify: [{ name: "phone", type: "ntfy", url, ...trust }],
        oidc: { issuer: new URL(url).origin, client_id: "gate", ...trust },
      },
    );

  const refused = await check(trusting({}));
  for (const part of ["`phone`", "identity provider"])
    assert.match(refused, new RegExp(`${part} cannot be used: .*\`ca_file\``));
  const world = trusting({ ca_file: folder.path("ca.pem") });
  assert.doesNotMatch(await check(world), /cannot be/);
  world.start(COUNTERSIGN, ["login", "odd"]);
  await eventually("the link", () => /\/authorize\?|not signed in/.test(world.log));
  assert.match(world.log, /\/authorize\?/);
});
