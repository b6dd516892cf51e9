// Tools that elicit with each kind of form field.
import type { McpServer } from "@modelcontextprotocol/server";
import { z } from "zod";
import { ask, type Fields, form } from "./questions.ts";

const CONTACT: Fields = {
  username: { type: "string", description: "User's response" },
  email: { type: "string", description: "User's email address" },
};

const DEFAULTS: Fields = {
  name: { type: "string", default: "John Doe" },
  age: { type: "integer", default: 30 },
  score: { type: "number", default: 95.5 },
  status: { type: "string", enum: ["active", "inactive", "pending"], default: "active" },
  verified: { type: "boolean", default: true },
};

const PLAIN = ["option1", "option2", "option3"];
const TITLED = [
  { const: "value1", title: "First" },
  { const: "value2", title: "Second" },
  { const: "value3", title: "Third" },
];

const ENUMS: Fields = {
  untitledSingle: { type: "string", enum: PLAIN },
  titledSingle: { type: "string", oneOf: TITLED },
  legacyEnum: { type: "string", enum: ["opt1", "opt2", "opt3"], enumNames: ["One", "Two", "Three"] },
  untitledMulti: { type: "array", items: { type: "string", enum: PLAIN } },
  titledMulti: { type: "array", items: { anyOf: TITLED } },
};

export function addFormTools(server: McpServer): void {
  server.registerTool(
    "test_elicitation",
    { description: "Asks for a user name and an email address.", inputSchema: z.object({ message: z.string() }) },
    ({ message }, context) => ask(context, { contact: form(message, CONTACT) }),
  );
  server.registerTool("test_elicitation_sep1034_defaults", { description: "Asks with default values." }, (context) =>
    ask(context, { profile: form("Check these values.", DEFAULTS, []) }),
  );
  server.registerTool("test_elicitation_sep1330_enums", { description: "Asks with each kind of enum." }, (context) =>
    ask(context, { choices: form("Make your choices.", ENUMS, []) }),
  );
}
