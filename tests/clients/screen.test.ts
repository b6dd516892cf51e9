// The form on each client's interactive screen, in a terminal of 80 by 24.
import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { eventually } from "../interop/world.ts";
import { Box } from "./box.ts";
import { CLIENTS, claudeCode, install } from "./clients.ts";
import type { Step } from "./model.ts";
import { Terminal } from "./terminal.ts";

const LINK = /http:\/\/127\.0\.0\.1:\d+\/r\/\w+/;
const THIRTY_LINES = Array.from({ length: 30 }, (_, n) => `This is line ${n}, of a file that fills the screen.`).join("\n");

for (const client of CLIENTS) {
  const { screen } = client;
  if (!screen) continue;

  const start = async (t: TestContext, steps: (box: Box) => Step[], settings = ""): Promise<[Box, Terminal]> => {
    const box = await Box.open(t);
    install(client, box);
    box.gate("init", "--write");
    box.configure(settings);
    box.model.steps = steps(box);
    box.world.write("fs.log", "");
    const terminal = new Terminal(box, screen.command);
    await terminal.shows(screen.ready);
    await eventually("the server to start", () => box.read("fs.log").includes("tools/list"));
    await sleep(1000);
    await terminal.press("go", "Enter");
    return [box, terminal];
  };

  test(`${client.name}'s form shows the question and a link, and approves only when it is meant to`, async (t) => {
    const steps = (box: Box) => ["first", "second", THIRTY_LINES].map((content) => box.write(content));
    const [box, terminal] = await start(t, steps);
    const form = await terminal.shows(/"first"[^]*(Accept|reject)/);
    t.diagnostic(`\n${form}`);
    assert.match(form, /Write to \S+out\.txt/);
    assert.match(form, /whole call/);
    const page = await fetch(LINK.exec(form)?.[0] ?? assert.fail(form));
    assert.match(await page.text(), /out\.txt/);
    await terminal.press(...screen.approve);
    await eventually("the result", () => box.model.results[0]?.includes("Successfully wrote"));
    assert.equal(box.writes, 1);

    // A stray Enter approves nothing, and without a decision the model is told where one is made.
    await terminal.shows(/"second"[^]*(Accept|reject)/);
    await terminal.press("Enter", ...screen.dismiss.filter((key) => key !== "Enter"));
    assert.match(await eventually("the answer", () => box.model.results[1]), /NOT RUN YET.*http:\/\/127\.0\.0\.1/);
    assert.equal(box.writes, 1);
    box.gate("reject", (await box.held()).id);

    const long = await terminal.shows(/\d{3} characters[^]*(Accept|reject)/);
    t.diagnostic(`\n${long}`);
    assert.match(long, /Overwrites out\.txt: removes its only line/);
    assert.match(long, LINK);
    if (screen.approvesLongCalls) {
      await terminal.press(...screen.approve);
    } else {
      assert.match(long, /cannot approve/);
      box.typed("approve", (await box.held()).id, "--yes");
      await terminal.press(...screen.dismiss);
    }
    await terminal.shows(/ALL DONE/);
    assert.match(box.model.results[2] ?? "", /Successfully wrote/);
    assert.deepEqual([box.writes, box.read("work/project/out.txt")], [2, THIRTY_LINES]);
  });

  test(`${client.name}'s form says what a grant for similar calls allows, and gives it`, async (t) => {
    const [box, terminal] = await start(t, (box) => ["first", "second"].map((content) => box.write(content)));
    t.diagnostic(`\n${await terminal.shows(/"first"[^]*with .?path.? in the project/)}`);
    assert.equal(box.writes, 0);
    await terminal.press(...screen.allowSimilar);
    await terminal.shows(/ALL DONE/);
    assert.deepEqual([box.writes, box.read("work/project/out.txt")], [2, "second"]);
  });

  if (client === claudeCode) {
    test("Claude Code's server gets a folder that is added during the session", async (t) => {
      const [box, terminal] = await start(t, () => [["list_allowed_directories", {}]]);
      await terminal.shows(/ALL DONE/);
      box.model.steps.push(["list_allowed_directories", {}]);
      box.world.write("added/file", "");
      await terminal.press(`/add-dir ${box.world.path("added")}`, "Enter");
      await terminal.shows(/Yes, add it/);
      await terminal.press("Down", "Enter");
      await terminal.shows(/Yes, for this session/);
      await terminal.press("Enter", "again", "Enter");
      assert.match(await eventually("the second list", () => box.model.results[1]), /\/added/);
    });
  }

  test(`${client.name} goes on with no key pressed when a call that a channel asks about is approved`, async (t) => {
    const channel = "  notify: [{ name: desk, type: command, command: /bin/true }]";
    const [box, terminal] = await start(t, (box) => [box.write("hello")], channel);
    const { id } = await box.held();
    await sleep(1000);
    t.diagnostic(`\n${terminal.screen}`);
    assert.equal(box.writes, 0);
    box.typed("approve", id, "--yes");
    await terminal.shows(/ALL DONE/);
    assert.match(box.model.results[0] ?? "", /Successfully wrote/);
    assert.equal(box.writes, 1);
  });
}
