// Ways in which servers bend the protocol. `report` is where one was seen to break a client or a proxy.
import { setTimeout as sleep } from "node:timers/promises";
import { brotliCompressSync, deflateSync, gzipSync } from "node:zlib";
import { type Answer, type Message, TOOLS, answerTo, errorAnswer } from "./answers.ts";
import { type Exchange, type Handler, event } from "./server.ts";

interface Row {
  name: string;
  report?: string;
  /** The official client cannot use this one. The gate must all the same. */
  failsDirectly?: true;
}

export interface HttpOddity extends Row {
  transport?: "sse";
  handler: Handler;
}

export interface StdioOddity extends Row {
  /** What it writes for a message. */
  output: (message: Message) => string;
}

const github = (path: string) => `https://github.com/${path}`;
const sdk = (path: string) => github(`modelcontextprotocol/${path}`);
const json = JSON.stringify;

const on =
  (method: string, handler: Handler): Handler =>
  (x) =>
    x.method === method && handler(x);
const onRequest =
  (handler: Handler): Handler =>
  (x) =>
    x.isRequest && handler(x);
const body = (write: (answer: Answer) => unknown, headers = {}) =>
  onRequest((x) => x.reply(200, write(x.run()), headers));
const streamed = (write: (answer: Answer) => string, headers = {}) =>
  onRequest((x) => x.stream(headers).end(write(x.run())));
const result = (method: string, fields: object) =>
  on(method, (x) => x.reply(200, { ...x.run(), result: { ...answerTo(x.message).result, ...fields } }));
const beside = (tool: unknown) => result("tools/list", { tools: [tool, ...TOOLS] });
const all =
  (...handlers: Handler[]): Handler =>
  (x) =>
    handlers.some((handler) => handler(x));
const floatId = (answer: Answer) => json(answer).replace(/"id":(\d+)/, '"id":$1.0');
const standing = on("GET", (x) => x.stand());

/** Gives the answer only to a GET that resumes after the event `start`. */
function resumable(end: (x: Exchange) => void, failures = 0): Handler {
  return all(
    on("tools/call", (x) => {
      x.server.notes.set("answer", x.run()).set("failures", failures);
      x.stream().write("id: start\nretry: 50\ndata:\n\n");
      void sleep(50).then(() => end(x));
      return true;
    }),
    (x) => {
      const left = x.server.notes.get("failures") as number;
      if (x.request.headers["last-event-id"] !== "start") return false;
      x.server.notes.set("failures", left - 1);
      return left > 0 ? x.reply(502) : x.stream().end(event(x.server.notes.get("answer")));
    },
  );
}

const withoutSession: Handler = (x) => x.response.removeHeader("mcp-session-id");

/** Takes only the latest session id, and gives a new one with each answer to `method`. */
const newSessionAt =
  (method: string): Handler =>
  (x) => {
    const { notes } = x.server;
    if (x.isRequest && notes.has("id") && x.request.headers["mcp-session-id"] !== notes.get("id")) return x.reply(404);
    if (x.method === method)
      x.response.setHeader("mcp-session-id", notes.set("id", `s${x.server.received.length}`).get("id") as string);
    return false;
  };

export const OVER_HTTP: HttpOddity[] = [
  // Ids
  { name: "an id comes back as 1.0", handler: body(floatId) },
  {
    name: "an id comes back as text",
    report: sdk("python-sdk/pull/1720"),
    handler: streamed((a) => event({ ...a, id: String(a.id) })),
  },
  {
    name: "an error without an id comes before the answer",
    handler: on(
      "tools/call",
      streamed((a) => event(errorAnswer(null, -32603, "oops")) + event(a)),
    ),
  },
  {
    name: "an answer to nothing comes before the answer",
    handler: streamed((a) => event({ ...a, id: 987654 }) + event(a)),
  },
  { name: "each answer comes twice", handler: streamed((a) => event(a).repeat(2)) },
  {
    name: "an answer has `error: null`",
    report: github("gensecaihq/Wazuh-MCP-Server/issues/59"),
    failsDirectly: true,
    handler: body((a) => ({ ...a, error: null })),
  },

  // Status codes
  { name: "ping gets 404", handler: on("ping", (x) => x.reply(404)) },
  { name: "ping gets no answer", handler: on("ping", () => true) },
  {
    name: "a notification gets 204",
    report: sdk("rust-sdk/pull/497"),
    handler: on("notifications/initialized", (x) => x.reply(204)),
  },
  {
    name: "a notification gets 200 and a body",
    report: github("oramasearch/oramacore/pull/335"),
    handler: on("notifications/initialized", (x) => x.reply(200, { jsonrpc: "2.0", id: null })),
  },
  { name: "an answer has 201", handler: onRequest((x) => x.reply(201, x.run())) },
  {
    name: "the URL redirects to itself with a slash",
    report: sdk("rust-sdk/issues/1203"),
    handler: (x) => x.request.url === "/mcp" && x.reply(307, "", { location: "/mcp/" }),
  },
  { name: "GET gets 404", report: sdk("typescript-sdk/issues/1635"), handler: on("GET", (x) => x.reply(404)) },
  { name: "GET gets 401", handler: on("GET", (x) => x.reply(401)) },
  {
    name: "GET redirects to a page",
    handler: (x) =>
      x.request.url === "/docs"
        ? x.reply(200, "<p>", { "content-type": "text/html" })
        : x.method === "GET" && x.reply(307, "", { location: "/docs" }),
  },
  {
    name: "GET gets JSON",
    report: github("malloydata/malloyyo/pull/133"),
    handler: on("GET", (x) => x.reply(200, { status: "ok" })),
  },
  { name: "GET hangs", report: github("n8n-io/n8n/pull/34835"), handler: on("GET", () => true) },
  { name: "GET drops the connection", handler: on("GET", (x) => x.response.destroy()) },

  // Content types and encodings
  {
    name: "a stream's type has a charset",
    report: github("ThinkInAIXYZ/go-mcp/issues/200"),
    handler: streamed(event, { "content-type": "Text/Event-Stream; charset=utf-8" }),
  },
  { name: "an answer is in an array", report: sdk("python-sdk/pull/1057"), handler: body((a) => [a]) },
  { name: "an answer has a byte-order mark", handler: body((a) => `\ufeff${json(a)}`) },
  {
    name: "an answer has bytes that are not UTF-8",
    report: github("DeusData/codebase-memory-mcp/issues/511"),
    handler: body((a) =>
      Buffer.from(json(a).replace('"result":{', '"result":{"x":"\xff",').replace(",}", "}"), "latin1"),
    ),
  },
  { name: "an answer is gzipped", handler: body((a) => gzipSync(json(a)), { "content-encoding": "gzip" }) },
  { name: "an answer is deflated", handler: body((a) => deflateSync(json(a)), { "content-encoding": "deflate" }) },
  {
    name: "a stream is in Brotli",
    handler: onRequest((x) => x.stream({ "content-encoding": "br" }).end(brotliCompressSync(event(x.run())))),
  },

  // Streams
  {
    name: "lines end with CRLF",
    report: github("envoyproxy/ai-gateway/issues/1398"),
    handler: streamed((a) => event(a).replaceAll("\n", "\r\n")),
  },
  {
    name: "data spans lines",
    report: github("profullstack/sh1pt/issues/705"),
    handler: streamed((a) => `${json(a, null, 1).replace(/^/gm, "data: ")}\n\n`),
  },
  {
    name: "an empty event comes first",
    report: sdk("python-sdk/issues/1672"),
    handler: streamed((a) => `id: 1\ndata:\n\n${event(a)}`),
  },
  {
    name: "pings and junk come first",
    report: sdk("java-sdk/pull/423"),
    handler: streamed((a) => `event: ping\ndata: 1\n\n: hi\n\ndata: [DONE]\n\n${event(a)}`),
  },
  {
    name: "a stream stays open after its answer",
    report: github("Epistates/turbomcp/pull/21"),
    handler: onRequest((x) => x.stream().write(event(x.run())) || true),
  },
  {
    name: "a stream ends, and is resumed",
    report: github("zed-industries/zed/issues/56775"),
    handler: resumable((x) => x.response.end()),
  },
  {
    name: "a stream breaks, and is resumed without a session",
    handler: all(
      withoutSession,
      resumable((x) => x.response.destroy()),
    ),
  },
  { name: "the first resumption fails", handler: resumable((x) => x.response.end(), 1) },
  {
    name: "a call gets 202, and its answer comes on the GET stream",
    report: sdk("python-sdk/issues/1661"),
    handler: all(
      standing,
      on("tools/call", (x) => {
        x.server.push(event(x.run()));
        return x.reply(202);
      }),
    ),
  },
  {
    name: "a call's stream ends empty, and its answer comes on the GET stream",
    handler: all(
      standing,
      on("tools/call", (x) => {
        void sleep(100).then(() => x.server.push(event(x.run())));
        return x.stream().end();
      }),
    ),
  },
  {
    name: "the GET stream ends during a call, and cannot be opened again",
    handler: async (x) => {
      if (x.method === "GET") return x.server.standing ? x.reply(400) : x.stand().write("retry: 50\n\n");
      if (x.method === "tools/call") await sleep(700, x.server.standing?.end());
      return false;
    },
  },

  // Handshakes
  { name: "the revision is 2024-10-07", handler: result("initialize", { protocolVersion: "2024-10-07" }) },
  {
    name: "tools are not declared",
    report: github("DeusData/codebase-memory-mcp/issues/1185"),
    handler: result("initialize", { capabilities: {} }),
  },
  {
    name: "the server has no version, and odd capabilities",
    report: github("asciimoo/hister/issues/363"),
    failsDirectly: true,
    handler: result("initialize", {
      serverInfo: { name: "odd" },
      capabilities: { tools: true, prompts: null, logging: [] },
      instructions: null,
    }),
  },
  {
    name: "many notifications come before the handshake's answer",
    report: github("tim-smart/effect-mcp/issues/18"),
    handler: on(
      "initialize",
      streamed(
        (a) =>
          event({ jsonrpc: "2.0", method: "notifications/message", params: { level: "info", data: "" } }).repeat(40) +
          event(a),
      ),
    ),
  },
  {
    name: "a ping must be answered before the handshake is",
    handler: (x) => {
      if (x.message.id === "early") (x.server.notes.get("go on") as () => void)();
      if (x.method !== "initialize") return false;
      x.server.notes.set("go on", () => x.response.end(event(x.run())));
      return x.stream().write(event({ jsonrpc: "2.0", id: "early", method: "ping" })) || true;
    },
  },

  // Lists
  {
    name: "the last cursor is empty",
    report: sdk("java-sdk/issues/575"),
    handler: result("tools/list", { nextCursor: "" }),
  },
  {
    name: "the cursor never advances",
    report: github("DeusData/codebase-memory-mcp/issues/1247"),
    handler: result("tools/list", { nextCursor: "same" }),
  },
  {
    name: "the last cursor is null",
    report: github("Hmbown/Codewhale/issues/5335"),
    failsDirectly: true,
    handler: result("tools/list", { nextCursor: null }),
  },
  {
    name: "a later page fails",
    handler: all(
      (x) => x.message.params?.cursor && x.reply(200, errorAnswer(x.message.id, -32602, "bad cursor")),
      result("tools/list", { nextCursor: "2" }),
    ),
  },
  {
    name: "a tool's name has spaces",
    report: github("NetApp/netapp-dataops-toolkit/issues/38"),
    handler: beside({ name: "Create Volume", inputSchema: { type: "object" } }),
  },
  {
    name: "an input schema is draft 4",
    report: github("ayunis-core/ayunis-core/pull/994"),
    handler: beside({
      name: "old",
      inputSchema: {
        $schema: "http://json-schema.org/draft-04/schema#",
        type: "object",
        properties: { n: { minimum: 0, exclusiveMinimum: true } },
      },
    }),
  },
  { name: "a tool has no input schema", failsDirectly: true, handler: beside({ name: "bare" }) },
  {
    name: "a tool has nulls and wrong types",
    failsDirectly: true,
    handler: beside({
      name: "odd",
      description: null,
      annotations: { readOnlyHint: "yes" },
      icons: ["x"],
      inputSchema: { properties: [], required: null },
      outputSchema: { type: "array" },
    }),
  },
  {
    name: "an output schema has a dangling reference",
    report: github("google-labs-code/stitch-sdk/issues/367"),
    failsDirectly: true,
    handler: beside({
      name: "odd",
      inputSchema: { type: "object" },
      outputSchema: { type: "object", properties: { a: { $ref: "#/$defs/gone" } } },
    }),
  },
  { name: "a list has something that is no tool", failsDirectly: true, handler: beside("text") },

  // Sessions
  { name: "there is no session", handler: withoutSession },
  { name: "the session's id changes with each list", handler: newSessionAt("tools/list") },
  { name: "the session's id comes late", handler: all(withoutSession, newSessionAt("notifications/initialized")) },
  {
    name: "a load balancer wants its cookie back",
    failsDirectly: true,
    handler: (x) =>
      x.method === "initialize"
        ? !x.response.setHeader("set-cookie", "node=7; Path=/; HttpOnly")
        : x.request.headers.cookie !== "node=7" && x.reply(404),
  },

  // HTTP+SSE
  {
    name: "the endpoint is relative",
    report: github("mark3labs/mcp-go/issues/20"),
    transport: "sse",
    handler: on("GET", (x) => x.stand().write("event: endpoint\ndata: messages?session=1\n\n")),
  },
  {
    name: "the endpoint redirects",
    transport: "sse",
    handler: (x) => x.request.url === "/messages" && x.reply(307, "", { location: "/messages/" }),
  },
  {
    name: "the stream has moved",
    transport: "sse",
    handler: (x) => x.method === "GET" && x.request.url === "/mcp" && x.reply(301, "", { location: "/sse" }),
  },
  {
    name: "a POST to the stream's URL opens a stream too",
    transport: "sse",
    handler: (x) => x.request.url === "/mcp" && x.isRequest && x.stream().write("event: endpoint\ndata: /messages\n\n"),
  },
  {
    name: "a later endpoint replaces the first",
    transport: "sse",
    handler: (x) => {
      if (x.method === "initialize" && x.request.url === "/messages")
        x.server.push("event: endpoint\ndata: /second\n\n");
      return x.method === "tools/call" && x.request.url !== "/second" && x.reply(404);
    },
  },
];

const line = (message: unknown) => `${json(message)}\n`;
const answering = (write: (answer: Answer) => string) => (message: Message) =>
  message.id === undefined ? "" : write(answerTo(message));

export const OVER_STDIO: StdioOddity[] = [
  { name: "an id comes back as 1.0", output: answering((a) => `${floatId(a)}\n`) },
  {
    name: "logs go to standard output",
    report: github("microsoft/azure-devops-mcp/issues/147"),
    output: answering((a) => `Ready.\r\n\n{"level":"info"}\n${json(a)}\r\n`),
  },
  {
    name: "a notification gets an error without an id",
    report: github("zeenix/rust-analyzer-mcp/pull/28"),
    output: (message) =>
      line(message.id === undefined ? errorAnswer(null, -32601, "Method not found") : answerTo(message)),
  },
];
