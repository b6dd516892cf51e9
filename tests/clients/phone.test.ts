// `countersign phone` on a real screen, and real clients' calls decided on a phone in another network.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { test, type TestContext } from "node:test";

import { button, sees } from "../interop/browser/support/chromium.ts";
import { COUNTERSIGN, eventually } from "../interop/world.ts";
import { Box } from "./box.ts";
import { CLIENTS, claudeCode, install } from "./clients.ts";
import { HOOKED, openBox } from "./hooked.ts";
import type { Step } from "./model.ts";
import { GATES_UPLINK, Networks, NTFY } from "./networks.ts";
import { Terminal } from "./terminal.ts";

/** A box in which the client's server is behind the gate. */
async function gated(t: TestContext, client = claudeCode): Promise<Box> {
  const box = await Box.open(t);
  install(client, box);
  box.gate("init", "--write");
  return box;
}

/** Runs `phone` up to the phone's first answer. The topic is read off the screen. */
async function setUp(box: Box, networks: Networks, flags = "", server = NTFY): Promise<{ terminal: Terminal; topic: string }> {
  const terminal = new Terminal(box, `'${COUNTERSIGN}' phone --server ${server} ${flags}`);
  await terminal.shows(/Whoever can read a push[^]*\[y\/N\]/);
  await terminal.press("y", "Enter");
  const screen = await terminal.shows(/^\n+ +█▀▀▀▀▀█[^]*scan this.*\nwith the server http[^]*Ctrl-C stops/);
  const topic = /cs(-\w{5}){4}/.exec(screen)?.[0] ?? assert.fail(screen);
  await networks.tap(await networks.push(topic, /Use this phone/), "Approve");
  assert.doesNotMatch(await terminal.shows(/The phone answered/), /cs-|▀/);
  return { terminal, topic };
}

/** What `phone` prints when it cannot go on. */
function refusal(box: Box, server: string, flags = ""): string {
  return box.run("script", "-qc", `'${COUNTERSIGN}' phone --yes --server ${server} ${flags}`, "/dev/null");
}

async function photograph(page: Awaited<ReturnType<Networks["browser"]>>, name: string): Promise<void> {
  const folder = process.env["SCREENSHOTS"];
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`) });
}

for (const client of CLIENTS) {
  test(`a tap on a phone that cannot reach the gate releases ${client.name}'s call`, async (t) => {
    const box = await gated(t, client);
    const networks = await Networks.create(t, box.world);
    const { topic } = await setUp(box, networks);

    const playing = box.play(client.headless, [box.write("hello")]);
    const push = await Promise.race([networks.push(topic, /out\.txt/), playing.then(() => assert.fail("it did not wait"))]);
    assert.equal(push.click, undefined);
    await assert.rejects(networks.fetch(`http://${GATES_UPLINK}:7374/`), /ENETUNREACH/);
    assert.equal(box.writes, 0);
    await networks.tap(push, "Approve");
    assert.match((await playing)[0] ?? "", /Successfully wrote/);
    assert.deepEqual([box.writes, box.read("work/project/out.txt")], [1, "hello"]);
    assert.ok(!box.model.heard.includes(topic));
  });
}

test("a tap made while the laptop is off the network lets a hook's call through when it is back", async (t) => {
  const hooked = HOOKED[0] ?? assert.fail();
  const box = await openBox(t, hooked);
  box.gate("init", "--hooks", "--write");
  box.world.write("work/project/old/file", "");
  const networks = await Networks.create(t, box.world);
  const { topic } = await setUp(box, networks);

  const playing = box.play(hooked.allowingAll, [hooked.shell("rm -rf old")]);
  const push = await networks.push(topic, /rm -rf old/);
  await networks.travel(async () => {
    await eventually("`check` to tell", () => box.gate("check").includes("cannot be heard"));
    await networks.tap(push, "Approve");
    assert.ok(existsSync(join(box.project, "old")));
  });
  await playing;
  assert.ok(!existsSync(join(box.project, "old")));
  assert.equal((await networks.push(topic, /Let through: .*handed to Claude Code/)).sequence_id, push.sequence_id);
});

test("on the gate's network, the push's link follows its address, and two taps decide a long call", async (t) => {
  const box = await gated(t);
  const networks = await Networks.create(t, box.world);
  networks.joinLan("192.168.1", true);
  const page = await networks.browser(t);
  const { terminal, topic } = await setUp(box, networks);
  await terminal.shows(/plain HTTP[^]*Open links at 192\.168\.1\.20\? \[y\/N\]/);
  await terminal.press("y", "Enter");
  await page.goto((await networks.push(topic, /Can this phone reach/)).click ?? "");
  await sees(page, "This phone reaches the gate");
  await photograph(page, "phone-reaches-the-gate");
  await terminal.shows(/Links open at http:\/\/192\.168\.1\.20:7374[^]*no restart/);

  const content = Array.from({ length: 60 }, (_, line) => `Line ${line} of a file that is too long for a push.`).join("\n");
  // The client's proxy serves the page, so the client must not leave before the page has the outcome.
  const outcomeSeen = Promise.withResolvers<undefined>();
  box.model.beforeStep = () => box.writes > 0 && outcomeSeen.promise;
  const playing = box.play(claudeCode.headless, [box.write(content), ["await_action", { action_id: "$ACTION" }]]);
  const first = await networks.push(topic, /192\.168\.1\.20:7374\/r\//);
  assert.deepEqual(first.actions?.map(({ label }) => label), ["Review", "Reject"]);

  networks.joinLan("10.7.0", false);
  const push = await networks.push(topic, /10\.7\.0\.20:7374\/r\//);
  assert.equal(push.sequence_id, first.sequence_id);
  // The first tap is on the push, and the second on Approve.
  await page.goto(push.click ?? "");
  await sees(page, "Line 59 of a file");
  await photograph(page, "phone-opens-the-link");
  assert.equal(box.writes, 0);
  await button(page, "Approve").tap();
  await sees(page, /, and executed\./);
  await photograph(page, "phone-has-approved");
  outcomeSeen.resolve(undefined);
  assert.match((await playing).join(), /Successfully wrote/);
  assert.deepEqual([box.writes, box.read("work/project/out.txt")], [1, content]);
});

test("a page that is open on a phone stops taking decisions when that phone is removed", async (t) => {
  const box = await gated(t);
  const networks = await Networks.create(t, box.world);
  networks.joinLan("192.168.1", true);
  const page = await networks.browser(t);
  const { terminal, topic } = await setUp(box, networks, "--address 192.168.1.20");
  await page.goto((await networks.push(topic, /Can this phone reach/)).click ?? "");
  await terminal.shows(/Links open at[^]*no restart/);

  const playing = box.play(claudeCode.headless, [box.write("hello"), ["await_action", { action_id: "$ACTION" }]]);
  await page.goto((await networks.push(topic, /192\.168\.1\.20:7374\/r\//)).click ?? "");
  box.typed("phone", "--undo");
  // The phone's port closes too, and the page may find that first.
  await sees(page, /no longer set up|The gate does not answer/);
  await photograph(page, "phone-was-removed");
  assert.ok(await button(page, "Approve").isDisabled());
  box.typed("reject", (await box.held()).id);
  assert.match((await playing).join(), /REJECTED/);
  assert.equal(box.writes, 0);
});

test("on a server that asks for a login, the advice makes the buttons work, and no push holds the token", async (t) => {
  const box = await gated(t);
  const logins = ["--auth-file", box.world.path("ntfy-users.db"), "--auth-default-access", "deny-all"];
  const networks = await Networks.create(t, box.world, ...logins);
  const ntfy = (command: string) =>
    box.run("sh", "-c", `NTFY_AUTH_FILE='${box.world.path("ntfy-users.db")}' NTFY_PASSWORD=secret ${command} 2>&1`);
  ntfy("ntfy user add --role=admin tester");
  const token = /tk_\w+/.exec(ntfy("ntfy token add tester"))?.[0] ?? assert.fail();
  networks.phonesToken = token;

  assert.match(refusal(box, NTFY), /cannot be used: .*403.*--token/);
  assert.match(refusal(box, NTFY, `--token tk_${"x".repeat(29)}`), /cannot be used: .*401.*--token/);
  ntfy(/On the server, run `(.*?)`/.exec(refusal(box, NTFY, `--token ${token}`))?.[1] ?? assert.fail());
  const { topic } = await setUp(box, networks, `--token ${token}`);

  const playing = box.play(claudeCode.headless, [box.write("hello")]);
  const push = await networks.push(topic, /out\.txt/);
  assert.ok(!JSON.stringify(push).includes(token));
  await networks.tap(push, "Approve");
  assert.match((await playing)[0] ?? "", /Successfully wrote/);
});

test("a push that the daily limit refuses is told of, and later arrives with the agent's text as it is", async (t) => {
  const box = await gated(t);
  // The set-up sends two pushes.
  const networks = await Networks.create(t, box.world, "--visitor-message-daily-limit", "2");
  const { topic } = await setUp(box, networks);

  await networks.push(topic, /This phone is set up/);
  assert.match(refusal(box, `${NTFY}/a-topic`), /HTTP 404.*\s+help: .*without a topic/);

  // In a title, the server would decode this to "hi".
  const name = "=?utf-8?b?aGk=?=";
  const write: Step = ["write_file", { path: `${box.project}/${name}`, content: "hello" }];
  const playing = box.play(claudeCode.headless, [write, ["await_action", { action_id: "$ACTION" }]]);
  for (const command of ["check", "pending"]) {
    await eventually(`\`${command}\` to tell`, () => /429.*limit/.test(box.run("sh", "-c", `'${COUNTERSIGN}' ${command} 2>&1 || true`)));
  }
  assert.match(refusal(box, NTFY), /HTTP 429.*limits how much we may send\s*$/);
  await networks.startNtfy();
  const push = await networks.push(topic, /hello/);
  assert.ok(push.title?.includes(name) && push.message?.includes(name), JSON.stringify(push));
  await networks.tap(push, "Reject");
  assert.match((await playing).join(), /REJECTED/);
  assert.equal(box.writes, 0);
});

test("a server with a certificate of its own is used once --ca-file names it", async (t) => {
  const box = await gated(t);
  const [key, certificate, server] = [box.world.path("key.pem"), box.world.path("cert.pem"), NTFY.replace("http:", "https:")];
  const subject = ["-subj", "/CN=ntfy", "-addext", `subjectAltName=IP:${new URL(server).hostname}`];
  box.run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate, ...subject);
  const networks = await Networks.create(t, box.world, "--listen-https", ":443", "--key-file", key, "--cert-file", certificate);
  networks.phoneTrusts = certificate;

  assert.match(refusal(box, `${NTFY}:443`), /HTTP 400 Bad Request\s*$/);
  assert.match(refusal(box, server), /certificate is not trusted.* --ca-file/);
  assert.match(refusal(box, server, "--ca-file missing.pem"), /missing\.pem.*--ca-file/);
  const { topic } = await setUp(box, networks, "--ca-file ../../cert.pem", server);

  const playing = box.play(claudeCode.headless, [box.write("hello")]);
  const push = await networks.push(topic, /out\.txt/);
  assert.equal(box.writes, 0);
  await networks.tap(push, "Approve");
  assert.match((await playing)[0] ?? "", /Successfully wrote/);
});
