// Follows docs/getting-started.md in Claude Code, and compares what it says is printed with what is.
import assert from "node:assert/strict";
import { chmodSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { COUNTERSIGN, ROOT, eventually, official } from "../interop/world.ts";
import { Box } from "./box.ts";
import { claudeCode } from "./clients.ts";
import { Networks, NTFY } from "./networks.ts";
import { Terminal } from "./terminal.ts";

const PAGE = readFileSync(join(ROOT, "docs/getting-started.md"), "utf8");
const TOPIC = /cs(-\w{5}){4}/;

const all = (pattern: RegExp): string[] => [...PAGE.matchAll(pattern)].map(([, text = ""]) => text);
const fenced = (language: string): string[] => all(new RegExp(`^\`\`\`${language}\n([^]*?)\n\`\`\`$`, "gm"));
const next = (items: string[]): string => items.shift() ?? assert.fail("the page has fewer steps than the test");

/** Takes out what differs from one run to the next, and the padding that follows from it. */
function normalised(text: string, home: string): string {
  return text
    .replaceAll(home, "~")
    .replaceAll(/\bact_\w+/g, "ID")
    .replaceAll(new RegExp(TOPIC, "g"), "TOPIC")
    .replaceAll(/\d{4}-\d\d-\d\dT[\d:]+Z|\d+h( \d+m)?(?= left)/g, "TIME")
    .replaceAll(/\broot\b/g, "you")
    .replaceAll(/ +$/gm, "")
    .replaceAll(/(?<=\S) {2,}/g, "  ");
}

/** Matches a block's lines, whole and in order. A line `…` stands for any lines, and a line `$ …` is what was typed. */
function patternOf(block: string): RegExp {
  const lines = block.split("\n").filter((line) => !line.startsWith("$ "));
  const escaped = (line: string) => line.replaceAll(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  return new RegExp(`^${lines.map((line) => (line === "…" ? "(?:.*\n)*?" : `${escaped(line)}\n`)).join("")}`, "m");
}

/** A new user's machine: Claude Code with no servers, and `countersign` on the PATH. */
function prepare(box: Box): void {
  const { command, args } = official("filesystem");
  claudeCode.setUp(box, { command, args }, { command, args });
  delete box.env["CLAUDE_CONFIG_DIR"];
  const projects = { [box.world.path("home/practice")]: { hasTrustDialogAccepted: true } };
  box.world.write("home/.claude.json", JSON.stringify({ hasCompletedOnboarding: true, theme: "dark", projects }));
  // With no network, this `npx -y PACKAGE` starts the copy that is installed. What it receives goes to `fs.log`.
  const server = `'${command}' '${args[0]}' "$3"`;
  box.world.write("bin/npx", `#!/bin/bash\nexec ${server} < <(tee -a '${box.world.path("fs.log")}')\n`);
  chmodSync(box.world.path("bin/npx"), 0o755);
  symlinkSync(COUNTERSIGN, box.world.path("bin/countersign"));
  box.env["PATH"] = `${box.world.path("bin")}:${box.env["PATH"]}`;
}

test("the first steps of the manual go as it shows them", async (t) => {
  const box = await Box.open(t);
  prepare(box);
  const [blocks, requests] = [fenced("text"), all(/^> (.*)$/gm)];
  const [home, project] = [box.world.path("home"), box.world.path("home/practice")];
  const notes = () => box.read("home/practice/notes.md");

  /** Waits until `output` has the page's next block. */
  const showsNext = async (output: () => string) => {
    const pattern = patternOf(normalised(next(blocks), home));
    const seen = () => normalised(`${output()}\n`, home);
    await eventually("the page's block", () => pattern.test(seen())).catch(() => assert.match(seen(), pattern));
  };
  const tmux = (...args: string[]) => box.run("tmux", "-S", box.world.path("tmux"), ...args);
  /** The user's second terminal, in which the command of the page's next block is typed. */
  const typeNext = (flags = "", folder = project) => {
    const command = /^\$ (.*)/.exec(blocks[0] ?? "")?.[1] ?? assert.fail(blocks[0]);
    // tmux does not always report that a pane's command has ended, so the shell does.
    const line = `${command} ${flags}; echo "ended with $?"; read`;
    const pane = tmux("new-window", "-dP", "-F", "#{pane_id}", "-c", folder, line).trim();
    const output = () => tmux("capture-pane", "-p", "-J", "-S", "-", "-t", pane);
    const press = (...keys: string[]) => tmux("send-keys", "-t", pane, ...keys);
    const shows = async (pattern: RegExp) => {
      await eventually(String(pattern), () => pattern.test(output())).catch(() => assert.match(output(), pattern));
    };
    return { output, press, shows, ends: () => shows(/^ended with 0$/m) };
  };
  // The first terminal is Claude Code's.
  const chat = new Terminal(box, "bash --norc");
  /** Makes the page's next request, which the model answers with this write. */
  const ask = async (content: string) => {
    box.model.steps.push(["write_file", { path: "notes.md", content }]);
    await chat.press(next(requests), "Enter");
  };
  const hasWritten = async (content: string) => {
    const result = await eventually("the result", () => box.model.results[box.model.steps.length - 1]);
    assert.match(result, /Successfully wrote/);
    assert.equal(notes(), content);
    await chat.shows(/ALL DONE[^❯]*❯\s*─+\n.*for shortcuts/);
  };

  // 2. Watch a call being held.
  const demo = typeNext("", home);
  await demo.shows(/\[y\/n\]/);
  demo.press("y", "Enter");
  await showsNext(demo.output);

  // 3. Put the gate in front of a server.
  box.run("bash", "-ec", fenced("sh")[1] ?? assert.fail());
  const init = typeNext();
  await init.shows(/\[Y\/n\]/);
  init.press("n", "Enter");
  await showsNext(init.output);
  await init.ends();

  // 4. See what will be held.
  const check = typeNext();
  await showsNext(check.output);
  await check.ends();

  // 5. Approve in the chat.
  box.world.write("fs.log", "");
  await chat.press("cd ~/practice && claude --permission-mode default", "Enter");
  await chat.shows(/for shortcuts/);
  await eventually("the server to start", () => box.read("fs.log").includes("tools/list"));
  await ask("Buy milk\nPay the rent\n");
  await showsNext(() => chat.screen);
  await chat.press("2");
  await showsNext(() => chat.screen);
  assert.equal(notes(), "Buy milk\nCall the bank\n");
  await chat.press("a", "Enter", "Enter");
  await hasWritten("Buy milk\nPay the rent\n");

  // 6. Approve in a terminal.
  await ask("Pay the rent\n");
  await chat.shows(/and adds 0[^]*Accept/);
  const watch = typeNext();
  await watch.shows(/\[q\]uit\?/);
  assert.equal(notes(), "Buy milk\nPay the rent\n");
  watch.press("a", "Enter");
  await showsNext(watch.output);
  await eventually("the write", () => notes() === "Pay the rent\n");
  watch.press("C-c");
  await chat.press("Escape");
  await hasWritten("Pay the rent\n");

  // 7. Approve on your phone. A server of the test's own stands in for ntfy.sh.
  const networks = await Networks.create(t, box.world);
  const phone = typeNext(`--server ${NTFY}`);
  await phone.shows(/\[y\/N\]/);
  await showsNext(phone.output);
  phone.press("y", "Enter");
  await showsNext(phone.output);
  const topic = TOPIC.exec(phone.output())?.[0] ?? assert.fail();
  await networks.tap(await networks.push(topic, /Use this phone/), "Approve");
  await showsNext(phone.output);
  await phone.ends();

  await ask("Buy oat milk\n");
  const push = await networks.push(topic, /oat milk/);
  await showsNext(() => `${push.title}\n${push.message}`);
  assert.equal(notes(), "Pay the rent\n");
  // No key is pressed, so a form would keep the agent waiting.
  await networks.tap(push, "Approve");
  await hasWritten("Buy oat milk\n");

  // 8. Look back.
  await showsNext(typeNext().output);
  assert.deepEqual([blocks, requests], [[], []], "the page has more steps than the test");
});
