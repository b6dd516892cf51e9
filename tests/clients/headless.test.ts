// Each client without a screen: from `init --write` to `init --undo`, and beside the same client without the gate.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { test } from "node:test";
import { COUNTERSIGN, eventually } from "../interop/world.ts";
import { Box } from "./box.ts";
import { CLIENTS, claudeCode, codex, install } from "./clients.ts";
import type { Step } from "./model.ts";

const ROOTS: Step = ["list_allowed_directories", {}];
const AWAIT: Step = ["await_action", { action_id: "$ACTION" }];

const folders = (result = "") => result.match(/\/tmp\/[\w/-]+/g);

/** What the model is told of each tool, but for the gate's own. */
function offered(box: Box): unknown[] {
  const tools = [...box.model.tools].filter(([name]) => !/(await|approve|reject)_action$|list_actions$/.test(name));
  return tools.map(([name, tool]) => (/(^|_)fs[_.-]/.test(name) ? { ...tool, cache_control: null } : name));
}

for (const client of CLIENTS) {
  test(`${client.name} keeps its tools and roots, and a held call runs once after approval in a terminal`, async (t) => {
    const box = await Box.open(t);
    const files = install(client, box);
    const [direct] = await box.play(client.headless, [ROOTS]);
    const directTools = offered(box);
    assert.doesNotMatch([...box.model.tools.keys()].join(), /read_text_file/);

    assert.match(box.gate("init", "--write"), new RegExp(`Gated:\n.*fs.* in ${client.name}`));
    assert.match(box.gate("check"), /fs +write_file +hold[^]*No faults/);
    const playing = box.play(client.headless, [ROOTS, box.write("hello"), AWAIT]);
    await Promise.race([playing, eventually("the model to hear of the held call", () => box.model.results[1])]);
    assert.match(box.model.results[1] ?? "", /NOT RUN YET.*http:\/\/127\.0\.0\.1/);
    assert.equal(box.writes, 0);
    box.typed("approve", (await box.held()).id, "--yes");
    const [gated, , result] = await playing;
    assert.match(result ?? "", /Successfully wrote/);
    assert.deepEqual([box.writes, box.read("work/project/out.txt")], [1, "hello"]);

    assert.ok(folders(direct));
    assert.deepEqual(folders(gated), folders(direct));
    assert.deepEqual(offered(box), directTools);
    assert.ok(!existsSync(box.world.path("refused.log")), "the refused server was started");

    box.gate("init", "--undo");
    for (const name of Object.keys(files)) assert.doesNotMatch(box.read(name), /--wrap|await_action/);
    const [again] = await box.play(client.headless, [box.write("direct")]);
    assert.match(again ?? "", /Successfully wrote/);
    assert.deepEqual(offered(box), directTools);
    assert.doesNotMatch([...box.model.tools.keys()].join(), /await_action/);
  });
}

for (const client of [claudeCode, codex]) {
  test(`${client.name}'s model hears of an edit, though the result is structured`, async (t) => {
    const box = await Box.open(t);
    install(client, box);
    box.gate("init", "--write");
    // While a channel asks, the call itself stays open and returns the result.
    box.configure("  notify: [{ name: desk, type: command, command: /bin/true }]");
    const playing = box.play(client.headless, [box.write("hello")]);
    const { id } = await box.held();
    box.gate("edit", id, "--set", "content=edited");
    box.typed("approve", id, "--yes", "--digest", (await box.held()).digest);
    const [result = ""] = await playing;
    assert.match(result, /Successfully wrote.*edited the arguments/);
    assert.doesNotMatch(result, /"is_error":true/);
    assert.deepEqual([box.writes, box.read("work/project/out.txt")], [1, "edited"]);
  });
}

test("Claude Code collects a call in a new session, though its server is slow to start", async (t) => {
  const box = await Box.open(t);
  install(claudeCode, box);
  box.gate("init", "--write");
  await box.play(claudeCode.headless, [box.write("hello")]);
  const { id } = await box.held();
  box.typed("approve", id, "--yes");
  box.server("fs", 4);
  const [result, roots] = await box.play(claudeCode.headless, [["await_action", { action_id: id }], ROOTS]);
  assert.match(result ?? "", /Successfully wrote/);
  assert.deepEqual([box.writes, folders(roots)], [1, [box.project]]);
});

test("Codex waits for a slow server that it requires, and stops if that does not start", async (t) => {
  const box = await Box.open(t);
  install(codex, box);
  box.gate("init", "--write");
  box.server("fs", 6);
  await box.play(codex.headless, [ROOTS]);
  box.world.write("fs.sh", "echo 'no licence' >&2; exit 1");
  const { code, output } = await box.headless(codex.headless, []);
  assert.notEqual(code, 0);
  assert.match(output, /required MCP server[^]*no licence/);
});

test("Codex gets the tools of a slow server that shares one entry with a quick one", async (t) => {
  const box = await Box.open(t);
  box.world.configure(
    { mcp_servers: [{ alias: "quick" }, { alias: "slow" }] },
    { servers: { quick: box.server("quick"), slow: box.server("slow", 6) } },
  );
  install(codex, box, { command: COUNTERSIGN, args: ["--config", box.world.config, "serve"] });
  await box.play(codex.headless, []);
  assert.match([...box.model.tools.keys()].sort().join(), /quick__write_file.*slow__write_file/);
});
