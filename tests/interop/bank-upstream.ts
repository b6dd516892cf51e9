// An MCP server on stdio whose one tool has a strict output schema, and notes each call in the file it is given.
import { appendFileSync } from "node:fs";
import { McpServer } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { z } from "zod";

const schemas = { inputSchema: z.object({ amount: z.number() }), outputSchema: z.strictObject({ paid: z.number() }) };

serveStdio(() => {
  const server = new McpServer({ name: "bank", version: "1.0.0" });
  server.registerTool("pay", schemas, ({ amount }) => {
    appendFileSync(process.argv[2], `${amount}\n`);
    return { content: [{ type: "text", text: `Paid ${amount}.` }], structuredContent: { paid: amount } };
  });
  return server;
});
