// Each official client has a call held, approved and run once, on each transport and in each era.
import assert from "node:assert/strict";
import { test } from "node:test";
import { actionOf, held } from "./answers.ts";
import { Bank } from "./bank.ts";
import { proxy, python, TRANSPORTS, typescript1, typescript2 } from "./clients.ts";
import { approve, rest } from "./rest.ts";

const CLIENTS = [
  ["TypeScript 1.x", typescript1, "2025-11-25"],
  ["TypeScript 2.x", typescript2, "2025-11-25"],
  ["TypeScript 2.x", typescript2, "2026-07-28"],
  ["Python", python, "2025-11-25"],
  ["Python", python, "2026-07-28"],
] as const;

for (const [name, connect, revision] of CLIENTS) {
  for (const transport of TRANSPORTS) {
    const client = `${name}, ${revision}, ${transport}`;

    test(`${client}: a call is held despite its output schema, and runs once after approval`, async (t) => {
      const bank = new Bank(t);
      const agent = await connect(t, await proxy(bank, transport), revision);
      const tool = agent.tools.find(({ name }) => name === "pay");
      assert.partialDeepStrictEqual(tool?.outputSchema, { required: ["paid"], additionalProperties: false });
      const action = held(await agent.call("pay", { amount: 250 }));
      assert.deepEqual(bank.payments(), []);

      await approve(action);
      const result = await agent.call("await_action", { action_id: action.id });
      assert.equal(actionOf(result, "executed").id, action.id);
      assert.deepEqual(result.structuredContent, { paid: 250 });
      assert.deepEqual(bank.payments(), [250]);
    });

    test(`${client}: the form in the chat approves one call and rejects another`, async (t) => {
      const agents = [{ name: "ide", token: "ide-token", on_behalf_of: "alice", trust_forms: true }];
      const bank = new Bank(t, { agents });
      const paidWhenAsked: number[][] = [];
      const agent = await connect(t, await proxy(bank, transport, "ide-token"), revision, (message) => {
        paidWhenAsked.push(bank.payments());
        return { decision: /amount: 250\b/.test(message) ? "approve" : "reject" };
      });

      const result = await agent.call("pay", { amount: 250 });
      const { id, review_url } = actionOf(result, "executed");
      assert.deepEqual(result.structuredContent, { paid: 250 });
      const { resolved_by, proof } = await rest(review_url, `/approvals/${id}`);
      assert.deepEqual([resolved_by, proof], ["alice", "elicitation"]);

      actionOf(await agent.call("pay", { amount: 999 }), "rejected");
      assert.deepEqual(paidWhenAsked, [[], [250]]);
      assert.deepEqual(bank.payments(), [250]);
    });
  }
}
