// Serves one client on the standard streams, in the era that its first message selects.
import { InMemoryServerEventBus } from "@modelcontextprotocol/server";
import * as stdio from "@modelcontextprotocol/server/stdio";
import { forwardChanges } from "./changes.ts";
import { createServer } from "./server.ts";

export function serveStdio(): void {
  const changes = new InMemoryServerEventBus();
  stdio.serveStdio(() => forwardChanges(changes, createServer(changes)), { onerror: console.error });
}
