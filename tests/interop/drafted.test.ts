// The policy that `init` drafts, in front of the real DBHub and filesystem servers.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { test, type TestContext } from "node:test";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { held, textOf } from "./answers.ts";
import { INFO } from "./clients.ts";
import { COUNTERSIGN, official, World } from "./world.ts";

const DBHUB = join(import.meta.dirname, "node_modules/@bytebase/dbhub/dist/index.js");

/** Drafts a policy for a server, and connects through it. Both run in `project`, with no network. */
async function drafted(t: TestContext, world: World, server: string[]) {
  const options = { cwd: world.path("project"), env: { PATH: "/usr/bin:/bin", HOME: world.path("home") } };
  const offline = ["--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", COUNTERSIGN];
  execFileSync("unshare", [...offline, "init", "--name", "up", "--", ...server], { ...options, stdio: "ignore" });
  const client = new Client(INFO);
  t.after(() => client.close());
  const args = [...offline, "serve", "--wrap", "up", "--", ...server];
  await client.connect(new StdioClientTransport({ command: "unshare", args, stderr: "ignore", ...options }));
  return (name: string, args: Record<string, unknown>) => client.callTool({ name, arguments: args });
}

test("through DBHub, a SELECT passes and a stacked DROP is held", async (t) => {
  const world = new World(t);
  mkdirSync(world.path("project"));
  const database = new DatabaseSync(world.path("shop.db"));
  database.exec("CREATE TABLE invoices (total int); INSERT INTO invoices VALUES (4217)");
  const dsn = `sqlite://${world.path("shop.db")}`;
  const call = await drafted(t, world, [process.execPath, DBHUB, "--transport", "stdio", "--dsn", dsn]);

  assert.match(textOf(await call("execute_sql", { sql: "SELECT total FROM invoices" })), /4217/);
  assert.match(textOf(await call("execute_sql", { sql: "SELECT 'a; DROP TABLE invoices; --' AS note" })), /DROP/);
  assert.match(textOf(await call("search_objects", { object_type: "table" })), /invoices/);
  for (const sql of ["SELECT 1; DROP TABLE invoices", "SELECT 1 /* */; DELETE FROM invoices"]) {
    held(await call("execute_sql", { sql }));
  }
  assert.equal(database.prepare("SELECT count(*) AS rows FROM invoices").get()?.["rows"], 1);
});

test("through the filesystem server, reading the project passes, and a write or a secret is held", async (t) => {
  const world = new World(t);
  world.write("project/notes.txt", "Pay the plumber.");
  world.write("project/.env", "TOKEN=secret");
  symlinkSync(".env", world.path("project/harmless.txt"));
  const { command, args } = official("filesystem", world.path("project"));
  const call = await drafted(t, world, [command, ...args]);

  for (const path of ["notes.txt", world.path("project/notes.txt")]) {
    assert.match(textOf(await call("read_text_file", { path })), /plumber/);
  }
  assert.match(textOf(await call("list_directory", { path: "." })), /notes\.txt/);
  held(await call("read_text_file", { path: "harmless.txt" }));
  held(await call("write_file", { path: "new.txt", content: "" }));
  held(await call("edit_file", { path: "notes.txt", edits: [{ oldText: "plumber", newText: "thief" }] }));
  assert.equal(existsSync(world.path("project/new.txt")), false);
  assert.match(readFileSync(world.path("project/notes.txt"), "utf8"), /plumber/);
});

test("a relative path is held where the filesystem server would start it in another folder", async (t) => {
  const world = new World(t);
  world.write("project/notes.txt", "Ours.");
  world.write("other/notes.txt", "Theirs.");
  const { command, args } = official("filesystem", world.path("other"), world.path("project"));
  const call = await drafted(t, world, [command, ...args]);
  held(await call("read_text_file", { path: "notes.txt" }));
  assert.match(textOf(await call("read_text_file", { path: world.path("other/notes.txt") })), /Theirs/);
});
