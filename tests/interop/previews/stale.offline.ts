// An approval does not run in another world than it was given in: the drafted policy, and real servers.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chmodSync, mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { test } from "node:test";
import { eventually, freePort } from "../world.ts";
import { dbhub, open, PLAYWRIGHT, Project, site } from "./project.ts";

test("a click is asked about again when its button has become another", async (t) => {
  const [project, page] = [new Project(t), await site(t, "Save draft")];
  const agent = await project.draft(PLAYWRIGHT);
  const [target] = await open(project, agent, page.url);
  const click = await agent.hold("browser_click", { element: "Save draft", target });
  assert.deepEqual(project.words(click), ['Clicks button "Save draft"', `On ${page.url}`]);

  page.name = "Pay 9000";
  await eventually("the page to change", () => page.shown === page.name);
  const again = await project.approve(click);
  assert.deepEqual([again.status, again.revision, page.clicks], ["awaiting_approval", 2, []]);
  assert.match(again.cautions.join(), /from button "Save draft" to button "Pay 9000"/);
});

test("on a page that stays the same, a click runs, and its preview spoils no other reference", async (t) => {
  const [project, page] = [new Project(t), await site(t, "Save draft")];
  const agent = await project.draft(PLAYWRIGHT);
  const [save, cancel] = await open(project, agent, page.url);
  for (const target of [save, cancel, "#first"]) {
    assert.equal((await project.approve(await agent.hold("browser_click", { target }))).status, "executed");
  }
  await eventually("the clicks", () => page.clicks.length === 3);
  assert.deepEqual(page.clicks, ["Save draft", "Cancel", "Save draft"]);
});

test("a DELETE that was held inside a transaction expires with its server", async (t) => {
  const project = new Project(t);
  const { server, database } = project.shop();
  const first = await project.draft(server);
  assert.equal((await project.approve(await first.hold("execute_sql", { sql: "BEGIN" }))).status, "executed");
  const erase = await first.hold("execute_sql", { sql: "DELETE FROM invoices" });
  const where = `In the database ${project.path("shop.db")}`;
  assert.deepEqual(project.words(erase), ["Deletes every row of invoices (500)", where]);

  await first.killProxy();
  const second = await project.connect();
  assert.throws(() => project.typed("approve", erase.id, "--yes"));
  assert.match((await second.outcome(erase)).text, /^EXPIRED.*the server up has stopped or restarted/);
  assert.equal(database.prepare("SELECT count(*) AS rows FROM invoices").get()?.["rows"], 500);
});

test("an UPDATE is asked about again when it would touch more rows", async (t) => {
  const project = new Project(t);
  const { server, database } = project.shop();
  const agent = await project.draft(server);
  const update = await agent.hold("execute_sql", { sql: "UPDATE invoices SET paid = 1 WHERE id > 498" });
  assert.equal(project.words(update)[0], "Changes rows of invoices (2)");
  const paid = () => database.prepare("SELECT sum(paid) AS paid FROM invoices").get()?.["paid"];

  database.exec("INSERT INTO invoices VALUES (501, 0)");
  assert.equal((await project.approve(update)).status, "awaiting_approval");
  assert.deepEqual([project.words(update)[0], paid()], ["Changes rows of invoices (3)", 0]);
  assert.deepEqual([(await project.approve(update)).status, paid()], ["executed", 3]);
});

// PostgreSQL does not run as root, and a namespace that only maps root has no other user.
const skip = statSync("/etc/passwd").uid !== 0 && "it needs root, to run PostgreSQL as its own user";

test(
  "on PostgreSQL, a DELETE is asked about again when the server's pool has dropped its transaction",
  { skip },
  async (t) => {
    const [project, port] = [new Project(t), String(await freePort())];
    const [data, bin] = [
      project.path("postgres"),
      execFileSync("pg_config", ["--bindir"], { encoding: "utf8" }).trim(),
    ];
    mkdirSync(data);
    chmodSync(project.folder, 0o755);
    project.exec("chown", "postgres", data);
    const postgres = (program: string, ...args: string[]) =>
      project.exec("/usr/sbin/runuser", "-u", "postgres", "--", `${bin}/${program}`, ...args);
    const query = (sql: string) => postgres("psql", "-h", "127.0.0.1", "-p", port, "-Atc", sql).trim();
    postgres("initdb", "--no-sync", "-A", "trust", data);
    postgres("pg_ctl", "-D", data, "-l", `${data}/log`, "-w", "-o", `-p ${port} -c unix_socket_directories=`, "start");
    t.after(() => postgres("pg_ctl", "-D", data, "-m", "immediate", "stop"));
    query("CREATE TABLE invoices AS SELECT generate_series(1, 500) AS id");

    const agent = await project.draft(dbhub(`postgres://postgres:unused@127.0.0.1:${port}/postgres`));
    assert.equal((await project.approve(await agent.hold("execute_sql", { sql: "BEGIN" }))).status, "executed");
    const erase = await agent.hold("execute_sql", { sql: "DELETE FROM invoices" });
    const where = "In the database postgres, inside an open transaction";
    assert.deepEqual(project.words(erase), ["Deletes every row of invoices (500)", where]);

    const open = "SELECT count(*) FROM pg_stat_activity WHERE state = 'idle in transaction'";
    await eventually("the pool to drop it", () => query(open) === "0");
    assert.equal((await project.approve(erase)).status, "awaiting_approval");
    assert.equal(query("SELECT count(*) FROM invoices"), "500");
  },
);

test("a write is asked about again, with the new diff, when its file was changed by hand", async (t) => {
  const project = new Project(t);
  const path = project.path("project/notes.txt");
  writeFileSync(path, "one\ntwo\nthree\n");
  const agent = await project.draft(project.files());
  const write = await agent.hold("write_file", { path, content: "one\n2\nthree\n" });
  assert.match(project.show(write).preview[0].diff ?? "", /-two\n\+2\n/);

  writeFileSync(path, "one\ntwo\nthree\nby hand\n");
  const again = await project.approve(write);
  assert.deepEqual([again.status, readFileSync(path, "utf8")], ["awaiting_approval", "one\ntwo\nthree\nby hand\n"]);
  assert.match(again.preview[0].diff ?? "", /-by hand/);
  assert.match(again.preview[0].change ?? "", /\+by hand/);
  assert.deepEqual(
    [(await project.approve(write)).status, readFileSync(path, "utf8")],
    ["executed", "one\n2\nthree\n"],
  );
});

test("the filesystem server's previews say what is there, whatever that is", async (t) => {
  const project = new Project(t);
  project.write("project/notes.txt", "one\ntwo\n");
  project.write("project/.env", "TOKEN=secret\n");
  project.write("project/photo.png", "\0\0\0");
  project.write("project/large.log", "line\n".repeat(100_000));
  project.write("project/huge.log", "line\n".repeat(4_000_000));
  project.exec("mkfifo", "pipe");
  const agent = await project.draft(project.files());
  const over = (path: string) => ["write_file", { path, content: "x" }] as const;
  for (const [[tool, args], expected] of [
    [over("new.txt"), /^Creates new.txt$/],
    [over("photo.png"), /^Overwrites photo.png, which is binary$/],
    [over("large.log"), /^Overwrites large.log, which is too large to compare$/],
    [over("huge.log"), /^No preview of huge.log: it failed$/],
    [over(".env"), /^Uses .env, a file of secrets\nNo preview of .env: policy would hold that call$/],
    [["edit_file", { path: "notes.txt", edits: [{ oldText: "two", newText: "2" }] }], /1 line added and 1 removed$/],
    [
      ["move_file", { source: "large.log", destination: "notes.txt" }],
      /^Would replace notes.txt, which exists \(8 bytes/,
    ],
    [["move_file", { source: "large.log", destination: "free.txt" }], /^$/],
    [over("pipe"), /^No preview of pipe: it took too long$/],
  ] as const) {
    assert.match(project.words(await agent.hold(tool, args)).join("\n"), expected);
  }
  assert.equal(readFileSync(project.path("project/notes.txt"), "utf8"), "one\ntwo\n");
});

test("a commit is asked about again when something else was staged, or the branch is another", async (t) => {
  const project = new Project(t);
  const agent = await project.draft(project.repository());
  const stage = (name: string) => (project.write(`project/${name}`, "text\n"), project.exec("git", "add", name));
  stage("a.txt");
  const commit = await agent.hold("git_commit", { repo_path: project.path("project"), message: "Add a" });
  assert.deepEqual(project.words(commit), ["Commits 1 file, with 1 line added and 0 removed", "On the branch main"]);

  stage("b.txt");
  assert.match((await project.approve(commit)).cautions.join(), /the staged changes/);
  project.exec("git", "checkout", "-b", "release");
  assert.match((await project.approve(commit)).cautions.join(), /the branch changed from main to release/);
  assert.equal(project.exec("git", "rev-list", "--count", "HEAD").trim(), "1");
  assert.equal((await project.approve(commit)).status, "executed");
});
