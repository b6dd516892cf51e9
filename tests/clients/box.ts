// A scratch home and project, in which one real client works against the scripted model.
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, readdirSync } from "node:fs";
import { networkInterfaces } from "node:os";
import type { TestContext } from "node:test";
import { COUNTERSIGN, World, eventually, official } from "../interop/world.ts";
import { Model, type Step } from "./model.ts";

export interface Server {
  command: string;
  args: string[];
}

export class Box {
  readonly world: World;
  readonly model: Model;
  readonly project: string;
  readonly env: Record<string, string>;

  private constructor(t: TestContext, model: Model) {
    assert.deepEqual(Object.keys(networkInterfaces()), ["lo"], "start these tests with tests/clients/run");
    this.world = new World(t);
    this.model = model;
    this.project = this.world.path("work/project");
    this.world.write("tmp/.keep", "");
    this.world.write("home/.keep", "");
    execFileSync("git", ["init", "--quiet", this.project]);
    const [HOME, TMPDIR] = [this.world.path("home"), this.world.path("tmp")];
    const terminal = { USER: "tester", SHELL: "/bin/bash", TERM: "xterm-256color", LANG: "C.UTF-8" };
    this.env = { PATH: process.env["PATH"] ?? "", HOME, TMPDIR, ...terminal };
    t.after(() => eventually("the client's processes to end", () => this.#endProcesses()));
  }

  /** Clients leave processes behind that go on writing. True once none has this box's home. */
  #endProcesses(): boolean {
    let isClear = true;
    for (const pid of readdirSync("/proc").filter((name) => /^\d+$/.test(name))) {
      try {
        if (!readFileSync(`/proc/${pid}/environ`, "utf8").includes(`HOME=${this.env["HOME"]}`)) continue;
        isClear = false;
        process.kill(Number(pid), "SIGKILL");
      } catch {
        // It has ended by itself.
      }
    }
    return isClear;
  }

  static async open(t: TestContext): Promise<Box> {
    return new Box(t, await Model.start(t));
  }

  /** The official filesystem server, given the project's parent. What it receives goes to `NAME.log`. */
  server(name: string, delay = 0): Server {
    const { command, args } = official("filesystem");
    const log = this.world.path(`${name}.log`);
    this.world.write(`${name}.sh`, `sleep ${delay}; tee -a '${log}' | '${command}' '${args[0]}' "$1"`);
    return { command: "/bin/sh", args: [this.world.path(`${name}.sh`), this.world.path("work")] };
  }

  read(name: string): string {
    return existsSync(this.world.path(name)) ? readFileSync(this.world.path(name), "utf8") : "";
  }

  /** How often the server `fs` was told to write. */
  get writes(): number {
    return this.read("fs.log").match(/"name":"write_file"/g)?.length ?? 0;
  }

  write(content: string): Step {
    return ["write_file", { path: `${this.project}/out.txt`, content }];
  }

  run(command: string, ...args: string[]): string {
    return execFileSync(command, args, { cwd: this.project, env: this.env, encoding: "utf8", stdio: "pipe" });
  }

  gate(...args: string[]): string {
    return this.run(COUNTERSIGN, ...args);
  }

  /** Runs a command of the gate on a pseudo-terminal, as a person would. */
  typed(...args: string[]): string {
    return this.run("script", "-qec", [COUNTERSIGN, ...args].map((word) => `'${word}'`).join(" "), "/dev/null");
  }

  /** Adds lines to the `x-countersign` block that `init` wrote. */
  configure(lines: string): void {
    const policy = "home/.config/countersign/proxy.agf.yaml";
    this.world.write(policy, `${this.read(policy)}${lines}\n`);
  }

  /** The action that waits. */
  held(): Promise<{ id: string; digest: string }> {
    const pending = () => JSON.parse(this.gate("pending", "--json")) as { id: string; digest: string }[];
    return eventually("a held call", () => pending()[0]);
  }

  /** Starts a client that needs no terminal. It resolves to the exit code and the output. */
  async headless([command = "", ...args]: string[], steps: Step[]): Promise<{ code: unknown; output: string }> {
    Object.assign(this.model, { steps, results: [], tools: new Map() });
    const options = { cwd: this.project, env: this.env, timeout: 150_000 };
    const child = spawn(command, args, { ...options, stdio: ["ignore", "pipe", "pipe"] });
    let output = "";
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += String(chunk)));
    const [code] = (await once(child, "exit")) as unknown[];
    return { code, output };
  }

  /** As `headless`, for a client that must get through all of its steps. It resolves to their results. */
  async play(command: string[], steps: Step[]): Promise<string[]> {
    const { code, output } = await this.headless(command, steps);
    assert.ok(code === 0 && output.includes("ALL DONE"), `${output}\n${this.model.results.join("\n")}`);
    return this.model.results;
  }
}
