// Keeps one server for each HTTP session, as revisions up to 2025-11-25 need.
import { randomUUID } from "node:crypto";
import { type McpServer, WebStandardStreamableHTTPServerTransport as Transport } from "@modelcontextprotocol/server";

export function sessionHandler(createServer: () => McpServer): (request: Request) => Promise<Response> {
  const sessions = new Map<string, Transport>();

  async function open(request: Request): Promise<Response> {
    const transport: Transport = new Transport({
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (id) => void sessions.set(id, transport),
      onsessionclosed: (id) => void sessions.delete(id),
    });
    await createServer().connect(transport);
    const response = await transport.handleRequest(request);
    // Anything but `initialize` is refused, and leaves no session to keep.
    if (transport.sessionId === undefined) await transport.close();
    return response;
  }

  return async (request) => {
    const id = request.headers.get("mcp-session-id");
    if (id === null) return open(request);
    return sessions.get(id)?.handleRequest(request) ?? unknownSession();
  };
}

function unknownSession(): Response {
  return Response.json({ jsonrpc: "2.0", error: { code: -32001, message: "Session not found" } }, { status: 404 });
}
