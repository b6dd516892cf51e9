// Tools whose input schemas use keywords that must reach the client intact.
import { fromJsonSchema, type McpServer } from "@modelcontextprotocol/server";
import { z } from "zod";
import { reply } from "./content.ts";

const STRING = { type: "string" } as const;

const CONTACT = fromJsonSchema({
  $schema: "https://json-schema.org/draft/2020-12/schema",
  type: "object",
  $defs: { address: { $anchor: "addressDef", type: "object", properties: { street: STRING, city: STRING } } },
  properties: {
    name: STRING,
    address: { $ref: "#/$defs/address" },
    contactMethod: { type: "string", enum: ["phone", "email"] },
    phone: STRING,
    email: STRING,
  },
  allOf: [{ anyOf: [{ required: ["phone"] }, { required: ["email"] }] }],
  if: { properties: { contactMethod: { const: "phone" } }, required: ["contactMethod"] },
  then: { required: ["phone"] },
  else: { required: ["email"] },
  additionalProperties: false,
});

const REGION = z.object({ region: z.string().meta({ "x-mcp-header": "Region" }) });

export function addSchemaTools(server: McpServer): void {
  server.registerTool(
    "json_schema_2020_12_tool",
    { description: "Echoes arguments described in JSON Schema 2020-12.", inputSchema: CONTACT },
    (contact) => reply(JSON.stringify(contact)),
  );
  server.registerTool(
    "test_custom_header",
    { description: "Echoes an argument that HTTP clients repeat in Mcp-Param-Region.", inputSchema: REGION },
    ({ region }) => reply(region),
  );
}
