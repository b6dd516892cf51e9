// A workspace in front of the bank upstream, in which every payment needs approval.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { TestContext } from "node:test";
import { World } from "./world.ts";

export class Bank extends World {
  constructor(t: TestContext, settings: object = {}) {
    super(t);
    this.write("ledger", "");
    const args = [join(import.meta.dirname, "bank-upstream.ts"), this.path("ledger")];
    const servers = { bank: { command: process.execPath, args } };
    this.configure({ mcp_servers: [{ alias: "bank", approval: true }] }, { servers, ...settings });
  }

  /** The amount of each call that has reached the upstream. */
  payments(): number[] {
    return readFileSync(this.path("ledger"), "utf8").split("\n").filter(Boolean).map(Number);
  }
}
