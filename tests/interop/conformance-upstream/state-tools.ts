// Tools that carry a signed `requestState` from one round of input to the next.
import { randomBytes } from "node:crypto";
import {
  createRequestStateCodec,
  type InputRequests,
  inputRequired,
  type McpServer,
  type ServerContext,
} from "@modelcontextprotocol/server";
import { reply } from "./content.ts";
import { answers, form, GREETING, NAME, type Outcome, ROOTS } from "./questions.ts";

/** The state is the answers of the rounds finished so far. */
export const stateCodec = createRequestStateCodec<string[]>({ key: randomBytes(32) });

const CONFIRM = form("Please confirm", { ok: { type: "boolean" } });
const COLOR = form("What is your favorite color?", { color: { type: "string" } });

export function addStateTools(server: McpServer): void {
  const add = (name: string, description: string, rounds: InputRequests[]) =>
    server.registerTool(name, { description }, (context) => advance(context, rounds));

  add("test_input_required_result_request_state", "Expects its state back.", [{ confirm: CONFIRM }]);
  add("test_input_required_result_tampered_state", "Refuses altered state.", [{ confirm: CONFIRM }]);
  add("test_input_required_result_multi_round", "Asks twice in turn.", [{ step1: NAME }, { step2: COLOR }]);
  add("test_input_required_result_multiple_inputs", "Asks for three kinds of input at once.", [
    { user_name: NAME, greeting: GREETING, client_roots: ROOTS },
  ]);
}

async function advance(context: ServerContext, rounds: InputRequests[]): Promise<Outcome> {
  const state = context.mcpReq.requestState<string[]>();
  // Answers count only with the state, so a proxy that drops it never gets a result.
  const given = state && answers(context, rounds[state.length] ?? {});
  const finished = given === undefined ? (state ?? []) : [...(state ?? []), given];

  if (finished.length >= rounds.length) return reply(`state-ok: ${finished.join(", ")}`);
  return inputRequired({ inputRequests: rounds[finished.length], requestState: await stateCodec.mint(finished) });
}
