// A model on loopback that makes the tool calls that a test gives it, and keeps what the client tells it.
import { type IncomingMessage, type ServerResponse, createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import type { TestContext } from "node:test";
import { APIS, type Api, type Tool, type Turn } from "./apis.ts";

/**
 * A tool of the server `fs` or else of the client itself, and its arguments. `$ACTION` stands for the last action that
 * the model was told of. A tool that takes plain text gets the argument `input`.
 */
export type Step = [tool: string, args: object];

export class Model {
  /** The nth step answers a conversation that has n results. */
  steps: Step[] = [];
  /** What the client last offered, by full name. */
  tools = new Map<string, Tool>();
  /** Each result in the conversation, as JSON. */
  results: string[] = [];
  /** All of the client's last request. */
  heard = "";
  /** Called before the nth step is given, or the last words. The model waits for what it returns. */
  beforeStep: (n: number) => unknown = () => undefined;
  url = "";

  static async start(t: TestContext): Promise<Model> {
    const model = new Model();
    const server = createServer((request, response) => void model.#serve(request, response).finally(() => response.end()));
    await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
    t.after(() => server.close().closeAllConnections());
    model.url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    return model;
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const url = request.url ?? "";
    const body = (await json(request).catch(() => ({}))) as Record<string, unknown>;
    const whole = (data: unknown, status = 200) => {
      response.writeHead(status, { "content-type": "application/json" }).write(JSON.stringify(data));
    };
    const event = (data: unknown, name?: string) => {
      if (!response.headersSent) response.writeHead(200, { "content-type": "text/event-stream" });
      response.write(`${name ? `event: ${name}\n` : ""}data: ${typeof data === "string" ? data : JSON.stringify(data)}\n\n`);
    };
    const api = APIS.find(({ path }) => path.test(url));
    if (/count_?tokens/i.test(url)) whole({ input_tokens: 10, totalTokens: 10 });
    else if (!api || request.method !== "POST") whole({ error: "no such route" }, 404);
    else api.answer(await this.#next(api, body), { event, whole }, body, url);
  }

  async #next(api: Api, body: Record<string, unknown>): Promise<Turn> {
    const tools = api.tools(body);
    // Clients also ask for titles and summaries. Claude Code's auto mode asks how harmful a call is.
    if (tools.length === 0) return { say: JSON.stringify(body).includes("<severity>") ? "<severity>0</severity>" : "Test" };
    this.tools = new Map(tools.map((tool) => [[tool.namespace, tool.name].filter(Boolean).join("."), tool]));
    this.results = api.results(body).map((result) => JSON.stringify(result));
    this.heard = JSON.stringify(body);
    await this.beforeStep(this.results.length);
    const step = this.steps[this.results.length];
    if (!step) return { say: "ALL DONE" };
    const [, served] = [...this.tools].find(([name]) => /fs[_.-]/.test(name) && name.endsWith(step[0])) ?? [];
    const tool = served ?? [...this.tools.values()].find(({ name }) => name === step[0]);
    if (!tool) return { say: `NO TOOL ${step[0]}` };
    const action = this.results.join().match(/\bact_\w+/g)?.at(-1) ?? "";
    return { tool, args: JSON.parse(JSON.stringify(step[1]).replaceAll("$ACTION", action)) as object };
  }
}
