// An agent: the official TypeScript client, connected to the gate.
import assert from "node:assert/strict";
import type { TestContext } from "node:test";
import { Client, StreamableHTTPClientTransport, type Transport } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { COUNTERSIGN, type World } from "../../world.ts";

export interface Action {
  id: string;
  status: string;
  review_url: string;
}

export interface Answer {
  text: string;
  isError: boolean;
  action: Action | undefined;
}

const OPEN = ["awaiting_approval", "approved", "executing"];

export class Agent {
  readonly #client = new Client({ name: "Coding agent", version: "1.0.0" });

  static async over(t: TestContext, transport: Transport): Promise<Agent> {
    const agent = new Agent();
    t.after(() => agent.leave());
    await agent.#client.connect(transport);
    return agent;
  }

  /** Starts `serve`, as an IDE does. */
  static stdio(t: TestContext, world: World, env: Record<string, string> = {}): Promise<Agent> {
    const transport = new StdioClientTransport({ command: COUNTERSIGN, args: ["serve"], cwd: world.folder, env, stderr: "pipe" });
    transport.stderr?.on("data", (chunk) => (world.log += String(chunk)));
    return Agent.over(t, transport);
  }

  static http(t: TestContext, base: string, token: string): Promise<Agent> {
    const requestInit = { headers: { authorization: `Bearer ${token}` } };
    return Agent.over(t, new StreamableHTTPClientTransport(new URL(`${base}/mcp`), { requestInit }));
  }

  async call(name: string, args: Record<string, unknown> = {}): Promise<Answer> {
    const result = await this.#client.callTool({ name, arguments: args });
    return {
      text: result.content.map((part) => (part.type === "text" ? part.text : "")).join("\n"),
      isError: result.isError === true,
      action: result._meta?.["countersign/action"] as Action | undefined,
    };
  }

  /** Makes a call that must be held. */
  async hold(name: string, args: Record<string, unknown> = {}): Promise<Action> {
    const { text, action } = await this.call(name, args);
    assert.equal(action?.status, "awaiting_approval", text);
    return action;
  }

  /** Waits for an action to end. */
  async outcome({ id }: Action): Promise<Answer> {
    for (let round = 0; round < 6; round++) {
      const answer = await this.call("await_action", { action_id: id, wait_seconds: 10 });
      if (!OPEN.includes(answer.action?.status ?? "")) return answer;
    }
    assert.fail(`${id} did not end`);
  }

  /** `kill -9` for the proxy that this agent started. */
  async killProxy(): Promise<void> {
    const { transport } = this.#client;
    assert.ok(transport instanceof StdioClientTransport && transport.pid);
    const gone = new Promise<void>((resolve) => (this.#client.onclose = resolve));
    process.kill(transport.pid, "SIGKILL");
    await gone;
  }

  leave(): Promise<void> {
    return this.#client.close();
  }
}
