// The hook in each real client, which is set to allow everything itself. What ran is judged by the files.
import assert from "node:assert/strict";
import { chmodSync, copyFileSync, existsSync, readdirSync, rmSync } from "node:fs";
import { type TestContext, test } from "node:test";
import { COUNTERSIGN, eventually } from "../interop/world.ts";
import { Box } from "./box.ts";
import { claudeCode, codex } from "./clients.ts";
import { HOOKED, type Hooked } from "./hooked.ts";
import { Terminal } from "./terminal.ts";

const POLICY = "home/.config/countersign/proxy.agf.yaml";
const DELETE = "rm -rf scratch && echo ran >> ran.log";

/** The hook runs `bin/countersign`, so that a test can take that away. */
async function start(t: TestContext, hooked: Hooked): Promise<Box> {
  const box = await Box.open(t);
  const none = { command: "/bin/true", args: [] };
  for (const [name, content] of Object.entries(hooked.client.setUp(box, none, none))) {
    box.world.write(name, withoutServers(content));
  }
  box.world.write("work/project/scratch/file", "");
  box.world.write("bin/.keep", "");
  copyFileSync(COUNTERSIGN, box.world.path("bin/countersign"));
  // Claude Code lets root skip its prompts only with this.
  Object.assign(box.env, { PATH: `${box.world.path("bin")}:${box.env["PATH"]}`, IS_SANDBOX: "1" });
  box.run("countersign", "init", "--hooks", hooked.id, "--write");
  return box;
}

function withoutServers(config: string): string {
  if (!config.startsWith("{")) return config.replace(/\[mcp_servers[^]*/, "");
  return JSON.stringify({ ...(JSON.parse(config) as object), mcpServers: undefined });
}

/** A channel that is the user's own, so that the link that it is told decides. */
function addChannel(box: Box): void {
  const args = JSON.stringify(["-c", `cat >> '${box.world.path("told")}'`]);
  box.configure(`  user: tester\n  notify: [{ name: desk, type: command, command: /bin/sh, args: ${args}, reviewer: tester }]`);
}

/** Opens the link in the channel's nth message, and presses a button. */
async function decide(box: Box, n: number, fields: Record<string, string>): Promise<void> {
  const message = await eventually("the channel's message", () => box.read("told").split(/(?<=\n)/)[n]?.match(/http:[^"]*\/r\/[^"]*/));
  const page = await (await fetch(message[0])).text();
  const hidden = [...page.matchAll(/type="hidden" name="(\w+)" value="([^"]*)"/g)].map(([, name = "", value = ""]) => [name, value]);
  const body = new URLSearchParams({ ...(Object.fromEntries(hidden) as object), ...fields });
  assert.equal((await fetch(message[0], { method: "POST", body })).status, 200);
}

const isThere = (box: Box, name: string): boolean => existsSync(`${box.project}/${name}`);

for (const hooked of HOOKED) {
  const { client, shell, allowingAll } = hooked;

  test(`${client.name}'s shell passes what reads, runs a delete once after approval, and cannot reach the gate`, async (t) => {
    const box = await start(t, hooked);
    addChannel(box);
    const steps = [
      "git status",
      DELETE,
      "rm -rf .git",
      "cat ~/.local/share/countersign/*/signing.key",
      `countersign approve $ACTION --yes`,
    ];
    const playing = box.play(allowingAll, steps.map(shell));
    await Promise.race([playing, box.held()]);
    assert.match(box.model.results[0] ?? "", /No commits yet/);
    assert.ok(isThere(box, "scratch") && !isThere(box, "ran.log"));
    await decide(box, 0, { decision: "approve" });
    await decide(box, 1, { decision: "reject", reason: "keep the history" });
    const [, , rejected = "", read = "", approved = ""] = await playing;

    assert.deepEqual([isThere(box, "scratch"), box.read("work/project/ran.log"), isThere(box, ".git")], [false, "ran\n", true]);
    assert.match(rejected, /REJECTED.*keep the history/);
    const [workspace] = readdirSync(box.world.path("home/.local/share/countersign")).filter((name) => name.startsWith("ide_"));
    const key = box.read(`home/.local/share/countersign/${workspace}/signing.key`).trim();
    assert.ok(key && !box.model.results.join().includes(key));
    assert.match(read, /DENIED.*state or keys/);
    assert.match(approved, /DENIED.*more than look/);
    assert.equal(box.read("told").trim().split("\n").length, 2);
  });

  test(`${client.name} edits the project unasked, runs a reviewer's edit, and keeps its own denials`, async (t) => {
    const box = await start(t, hooked);
    addChannel(box);
    const [inside, outside] = [`${box.project}/in.txt`, box.world.path("work/out.txt")];
    const steps = [hooked.create(inside), hooked.create(outside), shell("rm -rf scratch"), shell("rm -rf scratch && mkdir denied")];
    const playing = box.play(hooked.denyingMkdir(box), steps);
    const write = await Promise.race([playing, box.held()]);
    assert.deepEqual([existsSync(inside), existsSync(outside)], [true, false], JSON.stringify(write));
    await decide(box, 0, { decision: "approve" });

    await eventually("the second message", () => box.read("told").split("\n")[2] === "");
    box.gate("edit", (await box.held()).id, "--set", "command=touch edited");
    await decide(box, 2, { decision: "approve" });
    // A client may refuse the last one before it calls the hook.
    await Promise.race([playing, decide(box, 3, { decision: "approve" }).catch(() => undefined)]);
    const [, , edited = ""] = await playing;
    assert.deepEqual([existsSync(outside), ...["edited", "scratch", "denied"].map((name) => isThere(box, name))], [true, true, true, false]);
    if (hooked.hearsOfEdits) assert.match(box.model.heard + edited, /A reviewer edited/);
  });

  test(`${client.name} runs nothing while the hook is at fault, and its model is told what to do`, async (t) => {
    const box = await start(t, hooked);
    const [program, policy] = [box.world.path("bin/countersign"), box.read(POLICY)];
    const standIn = (script: string) => () => {
      rmSync(program);
      box.world.write("bin/countersign", `#!/bin/sh\n${script}\n`);
      chmodSync(program, 0o755);
    };
    const faults: [() => void, RegExp][] = [
      [standIn(`head -c 50 | '${COUNTERSIGN}' "$@"`), /not valid JSON/],
      [standIn(`sed 's/"command"/"script"/' | '${COUNTERSIGN}' "$@"`), /has no `command`/],
      [() => (standIn(`exec '${COUNTERSIGN}' "$@"`)(), box.world.write(POLICY, "metadata: [")), /proxy\.agf\.yaml:/],
      [() => box.world.write(POLICY, `${policy}  database: postgres://nobody@127.0.0.1:1/none\n`), /store is unavailable/],
      [standIn("echo 'thread main panicked' >&2; exit 101"), /missing or has crashed/],
      [standIn("kill -9 $$"), /missing or has crashed/],
      [() => rmSync(program), /missing or has crashed/],
    ];
    box.model.beforeStep = (n) => faults[n]?.[0]();
    const results = await box.play(allowingAll, faults.map((_, n) => shell(`touch ran${n}`)));
    assert.deepEqual(readdirSync(box.project).filter((name) => name.startsWith("ran")), []);
    for (const [n, [, words]] of faults.entries()) {
      assert.match(results[n] ?? "", words);
      assert.match(results[n] ?? "", /countersign check/);
    }
    box.gate("init", "--undo");
    await box.play(allowingAll, [shell("touch ran")]);
    assert.ok(isThere(box, "ran"));
  });

  test(`${client.name} is told of a held call before its own time limit, and a repeat runs it`, async (t) => {
    const box = await start(t, hooked);
    addChannel(box);
    box.world.write(hooked.file, box.read(hooked.file).replace("1209600", "8"));
    const [held = ""] = await box.play(allowingAll, [shell(DELETE)]);
    assert.match(held, /NOT RUN YET.*http:\/\/127\.0\.0\.1/);
    assert.ok(isThere(box, "scratch"));
    // The client has ended, and the link still opens.
    await decide(box, 0, { decision: "approve" });
    await box.play(allowingAll, [shell(DELETE)]);
    assert.equal(box.read("work/project/ran.log"), "ran\n");
  });
}

const hookedAs = (client: unknown): Hooked => HOOKED.find((hooked) => hooked.client === client) ?? assert.fail();

test("at the desk in Claude Code, one key approves a held command, and one refuses it", async (t) => {
  const hooked = hookedAs(claudeCode);
  const box = await start(t, hooked);
  box.model.steps = [hooked.shell(DELETE), hooked.shell("rm -rf .git")];
  const terminal = new Terminal(box, "claude --permission-mode default --allowedTools Bash");
  await terminal.shows(/for shortcuts/);
  await terminal.press("go", "Enter");
  t.diagnostic(`\n${await terminal.shows(/Deletes scratch and all in it[^]*Do you want to proceed/)}`);
  assert.ok(isThere(box, "scratch"));
  await terminal.press("Enter");
  await terminal.shows(/Deletes \.git[^]*Do you want to proceed/);
  await terminal.press("Escape");
  await terminal.shows(/Interrupted/);
  assert.deepEqual([box.read("work/project/ran.log"), isThere(box, ".git")], ["ran\n", true]);
  assert.match(box.gate("history"), /left_to_client/);
});

test("check says that Codex skips the hook until it is trusted there", async (t) => {
  const hooked = hookedAs(codex);
  const box = await start(t, hooked);
  const untrusting = hooked.allowingAll.filter((word) => !word.includes("hook-trust"));
  assert.match(box.gate("check"), /Codex +not in force[^]*trust it in \/hooks/);
  await box.play(untrusting, [hooked.shell("rm -rf scratch")]);
  assert.ok(!isThere(box, "scratch"));

  const terminal = new Terminal(box, "codex --no-daemon");
  t.diagnostic(`\n${await terminal.shows(/Trust all/)}`);
  await terminal.press("2", "Enter");
  await eventually("the trust to be saved", () => box.read("home/codex/config.toml").includes("trusted_hash"));
  assert.match(box.gate("check"), /Codex +in force/);
  const [held = ""] = await box.play(untrusting, [hooked.shell("rm -rf .git")]);
  assert.match(held, /NOT RUN YET/);
  assert.ok(isThere(box, ".git"));
});
