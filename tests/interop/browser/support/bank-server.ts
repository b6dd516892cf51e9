// An MCP server that writes every call it gets to the ledger named by its argument.
import { appendFileSync, existsSync } from "node:fs";
import { McpServer } from "@modelcontextprotocol/server";
import { StdioServerTransport } from "@modelcontextprotocol/server/stdio";
import { z } from "zod";
import { eventually } from "../../world.ts";

const ledger = process.argv[2];

async function book(entry: object, text: string) {
  appendFileSync(ledger, `${JSON.stringify(entry)}\n`);
  await eventually("the pause to end", () => !existsSync(`${ledger}.paused`));
  return { content: [{ type: "text" as const, text }] };
}

const server = new McpServer({ name: "bank", version: "1.0.0" });

const transfer = z.object({
  to: z.string().describe("Who is paid."),
  amount: z.number().positive().describe("In euros."),
  memo: z.string().optional(),
  speed: z.enum(["standard", "instant"]).optional(),
  pin: z.string().optional(),
});
server.registerTool("transfer", { description: "Sends money.", inputSchema: transfer }, (args) =>
  book(args, `Sent ${args.amount} to ${args.to}.`),
);

const description = process.env["STATEMENT_DESCRIPTION"] ?? "Returns a month's statement.";
server.registerTool("statement", { description, inputSchema: z.object({ month: z.string() }) }, (args) =>
  book(args, `Nothing was booked in ${args.month}.`),
);

await server.connect(new StdioServerTransport());
