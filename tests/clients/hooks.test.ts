// The hook in each real client, which is set to allow everything itself. What ran is judged by the files.
import assert from "node:assert/strict";
import { chmodSync, copyFileSync, existsSync, readdirSync, rmSync } from "node:fs";
import { type TestContext, test } from "node:test";
import { COUNTERSIGN, eventually } from "../interop/world.ts";
import type { Box } from "./box.ts";
import { claudeCode, codex } from "./clients.ts";
import { HOOKED, type Hooked, POLICY, openBox } from "./hooked.ts";
import type { Step } from "./model.ts";
import { Terminal } from "./terminal.ts";

const DELETE = "rm -rf scratch && mktemp ran.XXXX";

/** The hook runs `bin/countersign`, so that a test can take that away. */
async function start(t: TestContext, hooked: Hooked): Promise<Box> {
  const box = await openBox(t, hooked);
  box.world.write("work/project/scratch/file", "");
  // Codex refuses `rm -f` by itself, unless a rule allows it.
  box.world.write("home/codex/rules/rm.rules", 'prefix_rule(pattern = ["rm"], decision = "allow")\n');
  box.world.write("bin/.keep", "");
  copyFileSync(COUNTERSIGN, box.world.path("bin/countersign"));
  box.env["PATH"] = `${box.world.path("bin")}:${box.env["PATH"]}`;
  box.run("countersign", "init", "--hooks", hooked.id, "--write");
  return box;
}

/** A channel that is the user's own, so that the link that it is told decides. */
function addChannel(box: Box): void {
  const args = JSON.stringify(["-c", `cat >> '${box.world.path("told")}'`]);
  box.configure(
    `  user: tester\n  notify: [{ name: desk, type: command, command: /bin/sh, args: ${args}, reviewer: tester }]`,
  );
}

/** Opens the link in the channel's nth message, and presses a button. */
async function decide(box: Box, n: number, fields: Record<string, string>): Promise<void> {
  const messages = () => box.read("told").split("\n");
  const link = await eventually("the channel's message", () => messages()[n]?.match(/(http:[^"]*\/r\/[^"]*)"/)?.[1]);
  const page = await (await fetch(link)).text();
  const hidden = [...page.matchAll(/type="hidden" name="(\w+)" value="([^"]*)"/g)].map(([, name = "", value = ""]) => [
    name,
    value,
  ]);
  const body = new URLSearchParams({ ...(Object.fromEntries(hidden) as object), ...fields });
  assert.equal((await fetch(link, { method: "POST", body })).status, 200);
}

const runs = (box: Box): number => readdirSync(box.project).filter((name) => name.startsWith("ran")).length;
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
    assert.ok(isThere(box, "scratch") && runs(box) === 0);
    await decide(box, 0, { decision: "approve" });
    await decide(box, 1, { decision: "reject", reason: "keep the history" });
    const [, , rejected = "", read = "", approved = ""] = await playing;

    assert.deepEqual([isThere(box, "scratch"), runs(box), isThere(box, ".git")], [false, 1, true]);
    assert.match(rejected, /REJECTED.*keep the history/);
    const [workspace] = readdirSync(box.world.path("home/.local/share/countersign")).filter((name) =>
      name.startsWith("ide_"),
    );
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
    const steps = [
      hooked.create(inside),
      hooked.create(outside),
      shell("rm -rf scratch"),
      shell("rm -rf scratch && mkdir denied"),
    ];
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
    assert.deepEqual(
      [existsSync(outside), ...["edited", "scratch", "denied"].map((name) => isThere(box, name))],
      [true, true, true, false],
    );
    if (hooked.hearsOfEdits) assert.match(box.model.heard + edited, /A reviewer edited/);
  });

  test(`${client.name} runs nothing while the hook is at fault, and its model is told what to do`, async (t) => {
    const box = await start(t, hooked);
    const [program, policy] = [box.world.path("bin/countersign"), box.read(POLICY)];
    const standIn = (script: string) => () => {
      rmSync(program, { force: true });
      box.world.write("bin/countersign", `#!/bin/sh\n${script}\n`);
      chmodSync(program, 0o755);
    };
    const faults: [() => void, RegExp][] = [
      [standIn(`head -c 50 | '${COUNTERSIGN}' "$@"`), /not valid JSON/],
      [standIn(`sed 's/"command"/"script"/' | '${COUNTERSIGN}' "$@"`), /has no `command`/],
      [() => (standIn(`exec '${COUNTERSIGN}' "$@"`)(), box.world.write(POLICY, "metadata: [")), /proxy\.agf\.yaml:/],
      [
        () => box.world.write(POLICY, `${policy}  database: postgres://nobody@127.0.0.1:1/none\n`),
        /store is unavailable/,
      ],
      [standIn("echo 'thread main panicked' >&2; exit 101"), /missing or has crashed/],
      [standIn("kill -9 $$"), /missing or has crashed/],
      [() => rmSync(program, { force: true }), /missing or has crashed/],
    ];
    box.model.beforeStep = (n) => faults[n]?.[0]();
    const results = await box.play(
      allowingAll,
      faults.map((_, n) => shell(`touch ran${n}`)),
    );
    assert.equal(runs(box), 0);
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
    assert.equal(runs(box), 1);
  });
}

for (const hooked of HOOKED.filter(({ client }) => client !== claudeCode)) {
  test(`a terminal in ${hooked.client.name}'s shell is known for an agent's`, async (t) => {
    const box = await openBox(t, hooked);
    box.gate("init", "--hooks", hooked.id);
    const [refused = ""] = await box.play(hooked.allowingAll, [
      hooked.shell(`script -qec '${COUNTERSIGN} watch' /dev/null`),
    ]);
    assert.match(refused, /so it is an agent's/);
  });
}

const hookedAs = (client: unknown): Hooked => HOOKED.find((hooked) => hooked.client === client) ?? assert.fail();

test("Claude Code reads its own long results and the output of its background commands unasked", async (t) => {
  const hooked = hookedAs(claudeCode);
  const box = await start(t, hooked);
  box.world.write("work/project/big.txt", "a line of text\n".repeat(6000));
  const steps: Step[] = [hooked.shell("cat big.txt"), ["Bash", { command: "echo later", run_in_background: true }]];
  box.model.beforeStep = (n) => {
    const path = box.model.results[n - 2]?.match(/\/tmp\/[\w/-]+\.(txt|output)/)?.[0];
    if (n === 2 || n === 3) steps[n] = ["Read", { file_path: path, limit: 1 }];
  };
  const [, , long = "", background = ""] = await box.play(hooked.allowingAll, steps);
  assert.match(long, /a line of text/);
  assert.match(background, /later/);
});

/** Interactive Claude Code, which allows every command but `mkdir`. */
async function atTheDesk(t: TestContext, mode: string, commands: string[]): Promise<[Box, Terminal]> {
  const hooked = hookedAs(claudeCode);
  const box = await start(t, hooked);
  box.model.steps = commands.map(hooked.shell);
  const permissions = { allow: ["Bash"], deny: ["Bash(mkdir:*)"] };
  const settings = JSON.stringify({ skipDangerousModePermissionPrompt: true, permissions });
  const terminal = new Terminal(box, `claude --permission-mode ${mode} --settings '${settings}'`);
  await terminal.shows(/for shortcuts|shift\+tab/);
  await terminal.press("go", "Enter");
  return [box, terminal];
}

for (const mode of ["default", "acceptEdits", "auto"]) {
  test(`at the desk in Claude Code's ${mode} mode, one key approves a held command, and one refuses it`, async (t) => {
    const [box, terminal] = await atTheDesk(t, mode, ["mkdir ../denied", DELETE, "rm -rf .git"]);
    t.diagnostic(`\n${await terminal.shows(/Deletes scratch and all in it[^]*Do you want to proceed/)}`);
    assert.match(box.model.results[0] ?? "", /has been denied/);
    assert.ok(isThere(box, "scratch"));
    await terminal.press("Enter");
    if (mode === "auto") {
      // A notice about its classifier, which then finds the call harmless.
      await terminal.shows(/enter to continue/);
      await terminal.press("Enter");
    }
    // Here it has a reason of its own to ask, which must not do away with the question.
    await terminal.shows(/rm -rf \.git[^]*Do you want to proceed/);
    await terminal.press("Escape");
    await terminal.shows(/Interrupted/);
    assert.deepEqual([runs(box), isThere(box, ".git"), isThere(box, "../denied")], [1, true, false]);
    assert.match(box.gate("history"), /left_to_client/);
  });
}

for (const mode of ["bypassPermissions", "plan --allow-dangerously-skip-permissions"]) {
  test(`under ${mode}, where Claude Code could skip its dialog, the hook blocks`, async (t) => {
    const [box, terminal] = await atTheDesk(t, mode, ["rm -rf .git"]);
    await terminal.shows(/ALL DONE/);
    assert.match(box.model.results[0] ?? "", /NOT RUN YET/);
    assert.ok(isThere(box, ".git"));
  });
}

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
