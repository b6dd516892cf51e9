// Serves both eras at /mcp on a free loopback port: sessions up to 2025-11-25, stateless from 2026-07-28.
import { once } from "node:events";
import * as http from "node:http";
import type { AddressInfo } from "node:net";
import { toNodeHandler } from "@modelcontextprotocol/node";
import {
  createMcpHandler,
  hostHeaderValidationResponse,
  InMemoryServerEventBus,
  isLegacyRequest,
  localhostAllowedHostnames,
  localhostAllowedOrigins,
  originValidationResponse,
} from "@modelcontextprotocol/server";
import { forwardChanges } from "./changes.ts";
import { createServer } from "./server.ts";
import { sessionHandler } from "./sessions.ts";

/** Resolves to the endpoint's URL once it is listening. */
export async function serveHttp(): Promise<string> {
  const changes = new InMemoryServerEventBus();
  const stateless = createMcpHandler(() => createServer(changes), { legacy: "reject", bus: changes });
  const inSession = sessionHandler(() => forwardChanges(changes, createServer(changes)));

  const route = async (request: Request): Promise<Response> =>
    refusal(request) ?? ((await isLegacyRequest(request)) ? inSession(request) : stateless.fetch(request));
  const handle = toNodeHandler({ fetch: route }, { onerror: console.error });

  const listener = http.createServer((request, response) => void handle(request, response));
  await once(listener.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${(listener.address() as AddressInfo).port}/mcp`;
}

function refusal(request: Request): Response | undefined {
  if (new URL(request.url).pathname !== "/mcp") return new Response(null, { status: 404 });
  return (
    hostHeaderValidationResponse(request, localhostAllowedHostnames()) ??
    originValidationResponse(request, localhostAllowedOrigins())
  );
}
