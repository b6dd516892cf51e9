// Asks the client for input. The SDK turns `input_required` into server-to-client requests for older clients.
import {
  type CallToolResult,
  type ElicitRequestFormParams,
  type InputRequest,
  type InputRequests,
  inputRequired,
  type InputRequiredResult,
  inputResponse,
  type ServerContext,
} from "@modelcontextprotocol/server";
import { reply, text } from "./content.ts";

export type Fields = ElicitRequestFormParams["requestedSchema"]["properties"];
export type Outcome = CallToolResult | InputRequiredResult;

export function form(message: string, properties: Fields, required = Object.keys(properties)): InputRequest {
  return inputRequired.elicit({ message, requestedSchema: { type: "object", properties, required } });
}

export function sample(prompt: string): InputRequest {
  return inputRequired.createMessage({ messages: [{ role: "user", content: text(prompt) }], maxTokens: 100 });
}

export const NAME = form("What is your name?", { name: { type: "string" } });
export const GREETING = sample("Generate a greeting");
export const ROOTS = inputRequired.listRoots();

/** The client's answers as JSON, or `undefined` while any question lacks a well-formed one. */
export function answers({ mcpReq }: ServerContext, questions: InputRequests): string | undefined {
  const given = Object.keys(questions).map((key) => [key, inputResponse(mcpReq.inputResponses, key)] as const);
  if (given.some(([, answer]) => answer.kind === "missing")) return undefined;
  return JSON.stringify(Object.fromEntries(given));
}

/** Asks until every question is answered, then echoes the answers. */
export function ask(context: ServerContext, questions: InputRequests): Outcome {
  const given = answers(context, questions);
  return given === undefined ? inputRequired({ inputRequests: questions }) : reply(`Answers: ${given}`);
}
