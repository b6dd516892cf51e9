// An HTTP server for MCP that behaves, except where a handler takes a request over.
import { once } from "node:events";
import { type IncomingMessage, type OutgoingHttpHeaders, type ServerResponse, createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import type { TestContext } from "node:test";
import { type Answer, type Message, answerTo } from "./answers.ts";

/** Returns false, or nothing, to leave the request to the usual behaviour. */
export type Handler = (exchange: Exchange) => unknown;

export function event(message: unknown): string {
  return `event: message\ndata: ${JSON.stringify(message)}\n\n`;
}

export class Exchange {
  readonly server: OddServer;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly message: Message;
  /** The JSON-RPC method, or else the HTTP one. */
  readonly method: string;
  readonly isRequest: boolean;

  constructor(server: OddServer, request: IncomingMessage, response: ServerResponse, message: Message) {
    [this.server, this.request, this.response, this.message] = [server, request, response, message];
    this.method = message.method ?? request.method ?? "";
    this.isRequest = message.method !== undefined && message.id !== undefined;
  }

  /** Carries the request out. */
  run(): Answer {
    if (this.method === "tools/call") this.server.ran.push(this.message.params?.name ?? "");
    return answerTo(this.message);
  }

  /** Text and bytes go out as they are, and anything else as JSON. */
  reply(status: number, body: unknown = "", headers: OutgoingHttpHeaders = {}): true {
    const bytes = typeof body === "string" || body instanceof Uint8Array ? body : JSON.stringify(body);
    this.response.writeHead(status, { "content-type": "application/json", ...headers }).end(bytes);
    return true;
  }

  stream(headers: OutgoingHttpHeaders = {}): ServerResponse {
    this.response.writeHead(200, { "content-type": "text/event-stream", ...headers }).flushHeaders();
    return this.response;
  }

  /** Makes this GET the stream that `server.push` writes to. */
  stand(): ServerResponse {
    this.server.standing = this.stream();
    for (const waiting of this.server.backlog.splice(0)) this.response.write(waiting);
    return this.response;
  }
}

export interface Options {
  transport?: "http" | "sse";
  tls?: { key: Buffer; cert: Buffer };
}

export class OddServer {
  url = "";
  /** The tools that it has run. */
  readonly ran: string[] = [];
  /** The method of each request that it has received. */
  readonly received: string[] = [];
  /** For a handler's own notes. */
  readonly notes = new Map<string, unknown>();
  readonly backlog: string[] = [];
  standing: ServerResponse | undefined;

  static async start(t: TestContext, handler: Handler, { transport = "http", tls }: Options = {}): Promise<OddServer> {
    const odd = new OddServer();
    const serve = (request: IncomingMessage, response: ServerResponse) => {
      void text(request).then(
        async (body) => {
          const exchange = new Exchange(odd, request, response, JSON.parse(body || "{}") as Message);
          odd.received.push(exchange.method);
          if (exchange.method === "initialize") response.setHeader("mcp-session-id", "first");
          if (!(await handler(exchange))) odd.#behave(exchange, transport);
        },
        () => undefined,
      );
    };
    const server = (tls ? createTlsServer(tls, serve) : createServer(serve)).listen(0, "127.0.0.1");
    await once(server, "listening");
    t.after(() => server.close().closeAllConnections());
    odd.url = `${tls ? "https" : "http"}://127.0.0.1:${(server.address() as AddressInfo).port}/mcp`;
    return odd;
  }

  push(bytes: string): void {
    if (this.standing) this.standing.write(bytes);
    else this.backlog.push(bytes);
  }

  count(method: string): number {
    return this.received.filter((received) => received === method).length;
  }

  #behave(exchange: Exchange, transport: Options["transport"]): void {
    if (transport === "http") {
      if (exchange.isRequest) exchange.reply(200, exchange.run());
      else exchange.reply(exchange.request.method === "POST" ? 202 : 405);
    } else if (exchange.method === "GET") {
      exchange.stand().write("event: endpoint\ndata: /messages\n\n");
    } else if (exchange.request.url === "/mcp") {
      exchange.reply(405);
    } else {
      exchange.reply(202);
      if (exchange.isRequest) this.push(event(exchange.run()));
    }
  }
}
