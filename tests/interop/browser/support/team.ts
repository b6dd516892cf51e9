// examples/team at work: its nginx.conf before two replicas of its proxy.agf.yaml.
import assert from "node:assert/strict";
import { type ChildProcess, execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { TestContext } from "node:test";
import { setDefaultCACertificates } from "node:tls";
import { parseDocument } from "yaml";
import { COUNTERSIGN, eventually, freePort, ROOT, World } from "../../world.ts";
import { bankServer } from "./bank.ts";
import { CLIENT_SECRET, IdentityProvider } from "./provider.ts";

export const AGENT_TOKEN = "ci-bot-token";

function example(name: string): string {
  return readFileSync(join(ROOT, "examples/team", name), "utf8");
}

function awaitReady(world: World, child: ChildProcess, base: string): Promise<boolean> {
  return eventually(base, () => {
    assert.equal(child.exitCode, null, world.log);
    return fetch(`${base}/readyz`).then(({ ok }) => ok, () => false);
  });
}

function writePolicy(world: World, base: string, issuer: string): void {
  const policy = parseDocument(example("proxy.agf.yaml"));
  policy.setIn(["metadata", "id"], `team_${randomBytes(8).toString("hex")}`);
  policy.setIn(["x-countersign", "servers", "bank"], bankServer(world));
  policy.setIn(["x-countersign", "public_url"], base);
  policy.setIn(["x-countersign", "oidc", "issuer"], issuer);
  world.write("proxy.agf.yaml", policy.toString());
}

async function startReplica(world: World, database: string): Promise<[string, ChildProcess]> {
  const address = `127.0.0.1:${await freePort()}`;
  // A home each, so that the replicas share nothing but the database and the key.
  const home = world.path(`home-${address.replace(":", "-")}`);
  const replica = world.start(COUNTERSIGN, ["serve", "--http"], {
    HOME: home,
    XDG_DATA_HOME: home,
    COUNTERSIGN_LISTEN: address,
    COUNTERSIGN_KEY: "a-signing-key-that-both-replicas-have",
    DATABASE_URL: database,
    CI_BOT_TOKEN: AGENT_TOKEN,
    OIDC_CLIENT_SECRET: CLIENT_SECRET,
  });
  await awaitReady(world, replica, `http://${address}`);
  return [address, replica];
}

function makeCertificate(world: World): void {
  const subject = ["-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"];
  const args = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", "key.pem", "-out", "cert.pem", ...subject];
  execFileSync("openssl", args, { cwd: world.folder, stdio: "pipe" });
  setDefaultCACertificates([readFileSync(world.path("cert.pem"))]);
}

function startNginx(world: World, listen: string, replicas: string[]): ChildProcess {
  const substitutions = {
    "listen 443": `listen ${listen}`,
    "127.0.0.1:7373": replicas[0],
    "127.0.0.1:7374": replicas[1],
    "/etc/ssl/countersign": world.folder,
    "/var/log/nginx": world.folder,
  };
  let site = example("nginx.conf");
  for (const [written, used] of Object.entries(substitutions)) {
    assert.ok(site.includes(written), `nginx.conf has no ${written}`);
    site = site.replaceAll(written, used);
  }
  world.write("site.conf", site);
  const folders = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map((kind) => `${kind}_temp_path ${kind};`).join(" ");
  // One process, so that no worker outlives the test.
  world.write("nginx.conf", `daemon off; master_process off; pid nginx.pid; events {} http { access_log off; ${folders} include site.conf; }`);
  return world.start("nginx", ["-p", world.folder, "-c", world.path("nginx.conf"), "-e", "stderr"]);
}

export async function startTeam(t: TestContext, database: string) {
  const [world, listen] = [new World(t), `127.0.0.1:${await freePort()}`];
  const base = `https://${listen}/countersign`;
  writePolicy(world, base, (await IdentityProvider.start(t, base)).issuer);
  const replicas = new Map([await startReplica(world, database), await startReplica(world, database)]);
  makeCertificate(world);
  await awaitReady(world, startNginx(world, listen, [...replicas.keys()]), base);
  const logs = () => ["countersign.log", "countersign-error.log"].map((name) => readFileSync(world.path(name), "utf8")).join("");
  return { world, base, replicas, logs };
}
