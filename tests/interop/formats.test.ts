// An action's A2UI form is valid under A2UI's own schema.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { Ajv2020, type SchemaObject } from "ajv/dist/2020.js";
import formats from "ajv-formats";
import { actionOf, held } from "./answers.ts";
import { Bank } from "./bank.ts";
import { proxy, typescript1 } from "./clients.ts";
import { rest } from "./rest.ts";

interface Component {
  id: string;
  component: string;
  child?: string;
  children?: string[];
  action?: { event: { context: Record<string, unknown> } };
}

interface Form {
  createSurface: { catalogId: string; components: Component[] };
}

function schema(name: string): SchemaObject {
  const path = join(import.meta.dirname, "node_modules/@a2ui/web_core/src/v1_0/schemas", name);
  return JSON.parse(readFileSync(path, "utf8")) as SchemaObject;
}

const catalog = schema("catalogs/basic/catalog.json");
// The schemas refer to `catalog.json` and `common_types.json` as neighbours.
const neighbours = [schema("common_types.json"), { ...catalog, $id: new URL("../../catalog.json", catalog.$id).href }];
const ajv = formats.default(new Ajv2020({ strict: false, schemas: neighbours }));
const validate = ajv.compile(schema("agent_to_renderer.json"));

/** Asserts that the form is valid, and returns its buttons. */
function buttonsOf(form: Form): Component[] {
  const { catalogId, components } = form.createSurface;
  assert.ok(validate(form), ajv.errorsText(validate.errors));
  assert.equal(catalogId, catalog["catalogId"]);
  // A schema cannot say that the components make one tree.
  const placed = components.flatMap(({ child, children }) => child ?? children ?? []);
  assert.deepEqual(["root", ...placed].sort(), components.map(({ id }) => id).sort());
  return components.filter(({ component }) => component === "Button");
}

for (const [name, status] of Object.entries({ approve: "executed", reject: "rejected" })) {
  test(`the form is valid before and after its ${name} button decides`, async (t) => {
    const bank = new Bank(t);
    const agent = await typescript1(t, await proxy(bank, "stdio"), "2025-11-25");
    const { id, review_url: gate } = held(await agent.call("pay", { amount: 250 }));
    const buttons = buttonsOf(await rest<Form>(gate, `/approvals/${id}/a2ui`));

    const { id: target, ...response } = buttons.find((button) => button.id === name)?.action?.event.context ?? {};
    await rest(gate, `/approvals/${String(target)}/respond`, { ...response, reason: "From the form." });
    actionOf(await agent.call("await_action", { action_id: id }), status);
    assert.deepEqual(buttonsOf(await rest<Form>(gate, `/approvals/${id}/a2ui`)), []);
  });
}

test("the schema reaches into the catalog, and so refuses a button with no action", () => {
  const form = (root: object) => ({ version: "1.0", createSurface: { surfaceId: "s", components: [root] } });
  const button = { id: "root", component: "Button", child: "label" };
  assert.equal(validate(form({ ...button, action: { event: { name: "press" } } })), true);
  assert.equal(validate(form(button)), false);
});
