// A workspace in a temporary folder, and the built binary at work in it.
import assert from "node:assert/strict";
import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

export const ROOT = join(import.meta.dirname, "../..");
export const COUNTERSIGN = process.env["COUNTERSIGN_BIN"] ?? join(ROOT, "target/debug/countersign");

/** The command that starts one of the official servers, such as `filesystem`. */
export function official(name: string, ...args: string[]): { command: string; args: string[] } {
  const script = join(import.meta.dirname, `node_modules/@modelcontextprotocol/server-${name}/dist/index.js`);
  return { command: process.execPath, args: [script, ...args] };
}

/** Waits for something that another process brings about. */
export async function eventually<T>(what: string, attempt: () => T | Promise<T>): Promise<NonNullable<T>> {
  const deadline = Date.now() + 60_000;
  for (;;) {
    const found = await attempt();
    if (found) return found;
    assert.ok(Date.now() < deadline, `gave up waiting for ${what}`);
    await sleep(25);
  }
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await new Promise((resolve) => server.once("listening", resolve));
  const { port } = server.address() as AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}

const folders: string[] = [];
process.on("exit", () => {
  for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});

export class World {
  readonly folder = realpathSync(mkdtempSync(join(tmpdir(), "countersign-")));
  readonly config = this.path("proxy.agf.yaml");
  /** What the processes have written to standard error and output. */
  log = "";
  readonly #children: ChildProcess[] = [];

  /** Everything that it starts ends with the test. */
  constructor(t: TestContext) {
    t.after(() => {
      for (const child of this.#children) child.kill("SIGKILL");
    });
    // Later, since a proxy that a client started may still be writing when the test ends.
    folders.push(this.folder);
  }

  path(name: string): string {
    return join(this.folder, name);
  }

  write(name: string, content: string): void {
    mkdirSync(dirname(this.path(name)), { recursive: true });
    writeFileSync(this.path(name), content);
  }

  /** `settings` is the `x-countersign` block. The user is alice, whose token is `alice-token`. */
  configure(actionSpace: object, settings: object): this {
    const reviewers = [{ name: "alice", roles: ["admin"], token: "alice-token" }];
    const block = { state_dir: "state", user: "alice", reviewers, ...settings };
    const metadata = { id: "test", name: "Test agent" };
    this.write("proxy.agf.yaml", JSON.stringify({ metadata, action_space: actionSpace, "x-countersign": block }));
    return this;
  }

  start(command: string, args: string[], env: Record<string, string> = {}): ChildProcess {
    const child = spawn(command, args, { cwd: this.folder, env: { ...process.env, ...env } });
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (this.log += String(chunk)));
    this.#children.push(child);
    return child;
  }

  /** Starts `serve --http`, and resolves to what its links start with. */
  async serveHttp(args: string[] = [], env: Record<string, string> = {}): Promise<string> {
    const before = this.log.length;
    const child = this.start(COUNTERSIGN, [...args, "serve", "--http"], env);
    return eventually("serve --http", () => {
      assert.equal(child.exitCode, null, this.log);
      return /agents connect at (\S+)\/mcp/.exec(this.log.slice(before))?.[1];
    });
  }

  run(...args: string[]): string {
    return execFileSync(COUNTERSIGN, args, { cwd: this.folder, encoding: "utf8" });
  }

  /** Runs a command on a pseudo-terminal, as a person would. */
  typed(...args: string[]): string {
    const line = [COUNTERSIGN, ...args].map((word) => `'${word.replaceAll("'", `'\\''`)}'`).join(" ");
    const env = { ...process.env, NO_COLOR: "1", SHELL: "/bin/sh" };
    return execFileSync("script", ["-qec", line, "/dev/null"], { cwd: this.folder, encoding: "utf8", env });
  }
}
