// A server on stdio with the oddity that its first argument names. It notes each call in the second.
import { appendFileSync } from "node:fs";
import { createInterface } from "node:readline";
import type { Message } from "./answers.ts";
import { OVER_STDIO } from "./table.ts";

const [name, ledger = ""] = process.argv.slice(2);
const oddity = OVER_STDIO.find((row) => row.name === name);
for await (const line of createInterface(process.stdin)) {
  const message = JSON.parse(line) as Message;
  if (message.method === "tools/call") appendFileSync(ledger, `${message.params?.name}\n`);
  process.stdout.write(oddity?.output(message) ?? "");
}
