// A project with one real server behind the policy that `init` drafts for it.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import type { TestContext } from "node:test";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { type Action, Agent } from "../browser/support/agent.ts";
import { COUNTERSIGN, eventually, official, World } from "../world.ts";

const MODULES = join(import.meta.dirname, "../node_modules");

/** What `show --json` has of an action. */
export interface View {
  status: string;
  summary: string;
  revision: number;
  digest: string;
  cautions: string[];
  effects: { words: string; weight: string }[];
  preview: { status: string; text: string; diff: string | null; change: string | null }[];
}

export class Project extends World {
  readonly #t: TestContext;
  readonly #env = { PATH: "/usr/bin:/bin", HOME: this.path("home"), COUNTERSIGN_CONFIG: this.config };
  #server: string[] = [];

  constructor(t: TestContext) {
    super(t);
    this.#t = t;
    mkdirSync(this.path("project"));
  }

  /** Drafts the policy, lets `change` alter its text, and connects an agent. */
  draft(server: string[], change = (policy: string) => policy): Promise<Agent> {
    this.#server = server;
    this.exec(COUNTERSIGN, "init", "--name", "up", "--", ...server);
    this.write(
      "proxy.agf.yaml",
      change(readFileSync(this.config, "utf8")).replace(/^x-countersign:$/m, "$&\n  user: you"),
    );
    return this.connect();
  }

  connect(): Promise<Agent> {
    const args = ["serve", "--wrap", "up", "--", ...this.#server];
    const options = {
      command: COUNTERSIGN,
      args,
      cwd: this.path("project"),
      env: this.#env,
      stderr: "ignore",
    } as const;
    return Agent.over(this.#t, new StdioClientTransport(options));
  }

  exec(command: string, ...args: string[]): string {
    return execFileSync(command, args, { cwd: this.path("project"), env: this.#env, encoding: "utf8", stdio: "pipe" });
  }

  show({ id }: Action): View {
    return JSON.parse(this.run("show", id, "--json")) as View;
  }

  words(action: Action): string[] {
    return this.show(action).effects.map(({ words }) => words);
  }

  /** Approves the current revision, and waits until it has run or is asked about again. */
  approve(action: Action): Promise<View> {
    this.typed("approve", action.id, "--yes", "--digest", this.show(action).digest);
    return eventually("the second look", () => {
      const now = this.show(action);
      return ["approved", "executing"].includes(now.status) ? undefined : now;
    });
  }

  files(): string[] {
    const { command, args } = official("filesystem", this.path("project"));
    return [command, ...args];
  }

  /** A repository with one commit, on the branch `main`. */
  repository(): string[] {
    this.write("home/.gitconfig", "[user]\nname = Test\nemail = test@example.com\n");
    this.exec("git", "init", "--initial-branch", "main");
    this.exec("git", "commit", "--allow-empty", "--message", "Start");
    return [join(import.meta.dirname, "../.venv/bin/mcp-server-git")];
  }

  /** A SQLite database whose table `invoices` has 500 rows. */
  shop(): { server: string[]; database: DatabaseSync } {
    const database = new DatabaseSync(this.path("shop.db"), { timeout: 10_000 });
    database.exec(`CREATE TABLE invoices AS WITH RECURSIVE n(id) AS (SELECT 1 UNION SELECT id + 1 FROM n WHERE id < 500)
      SELECT id, 0 AS paid FROM n`);
    return { server: dbhub(`sqlite://${this.path("shop.db")}`), database };
  }
}

export function dbhub(dsn: string): string[] {
  return [process.execPath, join(MODULES, "@bytebase/dbhub/dist/index.js"), "--transport", "stdio", "--dsn", dsn];
}

export const PLAYWRIGHT = [
  ...[process.execPath, join(MODULES, "@playwright/mcp/cli.js"), "--headless", "--isolated", "--no-sandbox"],
  ...["--executable-path", process.env["CHROMIUM"] ?? "/usr/bin/chromium"],
];

export function listed(name: string): string[] {
  return [process.execPath, join(import.meta.dirname, "listed-server.ts"), name];
}

/** A page with two buttons, which reports each click, and whose first button can be renamed in place. */
export async function site(t: TestContext, name: string) {
  const state = { name, shown: "", clicks: [] as string[] };
  const page = `<title>Shop</title><button id="first">${name}</button><button>Cancel</button><script>
    onclick = (event) => fetch("/click?" + event.target.textContent);
    setInterval(async () => { first.textContent = await (await fetch("/name?" + first.textContent)).text(); }, 50);</script>`;
  const server = createServer((request, response) => {
    const [path, query] = decodeURIComponent(request.url ?? "").split("?");
    if (path === "/click") state.clicks.push(query);
    if (path === "/name") state.shown = query;
    response.setHeader("content-type", "text/html").end(path === "/name" ? state.name : page);
  });
  t.after(() => server.close().closeAllConnections());
  await new Promise((resolve) => server.listen(0, "127.0.0.1", () => resolve(0)));
  return Object.assign(state, { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/account` });
}

/** Opens a page in the agent's browser, and gives the references of its buttons. */
export async function open(project: Project, agent: Agent, url: string): Promise<string[]> {
  assert.equal((await project.approve(await agent.hold("browser_navigate", { url }))).status, "executed");
  const { text } = await agent.call("browser_snapshot");
  return [...text.matchAll(/- button ".*" \[ref=(\w+)\]/g)].map(([, ref]) => ref);
}
