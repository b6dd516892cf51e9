// The official server-everything looks the same through the proxy as directly, on each of its transports.
import assert from "node:assert/strict";
import { test, type TestContext } from "node:test";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import {
  CreateMessageRequestSchema,
  ElicitRequestSchema,
  ListRootsRequestSchema,
  ProgressNotificationSchema,
} from "@modelcontextprotocol/sdk/types.js";
import { actionOf, held, textOf } from "./answers.ts";
import { type Endpoint, INFO, proxy, sdkTransport, TRANSPORTS } from "./clients.ts";
import { approve } from "./rest.ts";
import { eventually, freePort, official, World } from "./world.ts";

const OWN_TOOLS = ["approve_action", "reject_action", "await_action", "list_actions"];

/** Each call of this tool flips a switch, so its next answer tells how often it has run. */
const GATED = "toggle-simulated-logging";

async function everything(world: World, type: Endpoint["type"]): Promise<Endpoint> {
  if (type === "stdio") return { type, ...official("everything") };
  const { command, args } = official("everything", type === "http" ? "streamableHttp" : "sse");
  const port = await freePort();
  world.start(command, ["--import", import.meta.resolve("./loopback.ts"), ...args], { PORT: String(port) });
  await eventually("server-everything", () => world.log.includes(`port ${port}`));
  return { type, url: `http://127.0.0.1:${port}/${type === "http" ? "mcp" : "sse"}` };
}

/** A client that offers all it can, and answers with what it was asked, so that a comparison covers both ways. */
async function connect(t: TestContext, endpoint: Endpoint): Promise<Client> {
  const client = new Client(INFO, { capabilities: { sampling: {}, elicitation: { form: {} }, roots: {} } });
  client.setRequestHandler(ListRootsRequestSchema, () => ({ roots: [{ uri: "file:///project", name: "Project" }] }));
  client.setRequestHandler(CreateMessageRequestSchema, ({ params }) => ({
    model: "mirror",
    role: "assistant",
    content: { type: "text", text: JSON.stringify(params) },
  }));
  client.setRequestHandler(ElicitRequestSchema, ({ params }) => {
    const isGateForm = "requestedSchema" in params && "decision" in params.requestedSchema.properties;
    return isGateForm ? { action: "cancel" } : { action: "accept", content: { name: JSON.stringify(params) } };
  });
  t.after(() => client.close());
  await client.connect(sdkTransport(endpoint));
  return client;
}

function calling(name: string, args: Record<string, unknown> = {}) {
  return (client: Client) => client.callTool({ name, arguments: args });
}

async function progress(client: Client): Promise<unknown> {
  const steps: unknown[] = [];
  // `onprogress` misses a notification that arrives together with the result.
  client.setNotificationHandler(ProgressNotificationSchema, ({ params }) => void steps.push(params));
  const call = { name: "trigger-long-running-operation", arguments: { duration: 0.03, steps: 3 } };
  const result = await client.callTool({ ...call, _meta: { progressToken: "steps" } });
  await eventually("the last step", () => steps.length >= 3);
  return { steps, result };
}

/** Each feature, a mark that shows it at work, and how a client uses it. */
const FEATURES: [string, RegExp, (client: Client) => unknown][] = [
  ["instructions", /Everything/, (client) => client.getInstructions()],
  [
    "tools",
    /trigger-sampling-request/,
    async (client) => (await client.listTools()).tools.filter(({ name }) => !OWN_TOOLS.includes(name)),
  ],
  ["an image", /image\/png/, calling("get-tiny-image")],
  ["structured content", /structuredContent/, calling("get-structured-content", { location: "Chicago" })],
  ["a tool's error", /"isError":true/, calling("get-sum", { a: "one" })],
  ["prompts", /args-prompt/, (client) => client.listPrompts()],
  ["a prompt", /Oslo/, (client) => client.getPrompt({ name: "args-prompt", arguments: { city: "Oslo" } })],
  ["resources", /features\.md/, (client) => client.listResources()],
  ["a resource", /markdown/, (client) => client.readResource({ uri: "demo://resource/static/document/features.md" })],
  ["templates", /\{resourceId\}/, (client) => client.listResourceTemplates()],
  [
    "a resource from a template",
    /text\/7/,
    // Its text holds the time of day.
    async (client) => (await client.readResource({ uri: "demo://resource/dynamic/text/7" })).contents[0].uri,
  ],
  [
    "completion",
    /Engineering/,
    (client) =>
      client.complete({
        ref: { type: "ref/prompt", name: "completable-prompt" },
        argument: { name: "department", value: "E" },
      }),
  ],
  ["progress", /"progress":3/, progress],
  ["sampling", /mirror.*a haiku/, calling("trigger-sampling-request", { prompt: "a haiku" })],
  ["elicitation", /requestedSchema/, calling("trigger-elicitation-request")],
  ["roots", /file:\/\/\/project/, calling("get-roots-list")],
];

for (const transport of TRANSPORTS) {
  for (const isGiven of [true, false]) {
    test(`server-everything on ${transport}, ${isGiven ? "given as its type" : "detected"}`, async (t) => {
      const world = new World(t);
      const upstream = await everything(world, transport);
      const allowed_tools = ["*", { name: GATED, approval: true }];
      const servers = { everything: { ...upstream, type: isGiven ? transport : undefined } };
      world.configure({ mcp_servers: [{ alias: "everything", allowed_tools }] }, { servers });
      const [direct, proxied] = await Promise.all([connect(t, upstream), connect(t, await proxy(world, "stdio"))]);

      for (const [feature, mark, use] of FEATURES) {
        await t.test(`relays ${feature}`, async () => {
          const expected = await use(direct);
          assert.match(JSON.stringify(expected), mark);
          assert.deepEqual(await use(proxied), expected);
        });
      }

      await t.test("runs a held call once for each approval", async () => {
        for (const answer of [/^Started/, /^Stopped/]) {
          const action = held(await calling(GATED)(proxied));
          await approve(action);
          const result = await calling("await_action", { action_id: action.id })(proxied);
          actionOf(result, "executed");
          assert.match(textOf(result), answer);
        }
      });
    });
  }
}
