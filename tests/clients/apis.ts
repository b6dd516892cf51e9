// The four vendors' model APIs, as far as the clients need them to call a tool.
type Json = Record<string, unknown>;

export interface Tool extends Json {
  name: string;
  namespace?: string;
}

export type Turn = { tool: Tool; args: object } | { say: string };

export interface Output {
  /** One event of a stream. */
  event(data: unknown, name?: string): void;
  whole(data: unknown): void;
}

export interface Api {
  path: RegExp;
  tools(body: Json): Tool[];
  results(body: Json): Json[];
  answer(turn: Turn, output: Output, body: Json, url: string): void;
}

const list = (value: unknown): Json[] => (Array.isArray(value) ? (value as Json[]) : []);
const id = (prefix: string): string => `${prefix}_${crypto.randomUUID().slice(0, 8)}`;

const anthropic: Api = {
  path: /\/messages(\?|$)/,
  tools: (body) => list(body["tools"]) as Tool[],
  results: (body) =>
    list(body["messages"])
      .flatMap((message) => list(message["content"]))
      .filter((block) => block["type"] === "tool_result"),
  answer(turn, output, body) {
    const isCall = "tool" in turn;
    const block = isCall
      ? { type: "tool_use", id: id("toolu"), name: turn.tool.name, input: {} }
      : { type: "text", text: "" };
    const delta = isCall
      ? { type: "input_json_delta", partial_json: JSON.stringify(turn.args) }
      : { type: "text_delta", text: turn.say };
    const stop = { stop_reason: isCall ? "tool_use" : "end_turn" };
    const usage = { input_tokens: 10, output_tokens: 10 };
    const message = { id: id("msg"), type: "message", role: "assistant", model: body["model"], content: [], usage };
    if (!body["stream"]) {
      const content = isCall ? { input: turn.args } : { text: turn.say };
      return output.whole({ ...message, ...stop, content: [{ ...block, ...content }] });
    }
    const event = (type: string, data: object) => output.event({ type, ...data }, type);
    event("message_start", { message });
    event("content_block_start", { index: 0, content_block: block });
    event("content_block_delta", { index: 0, delta });
    event("content_block_stop", { index: 0 });
    event("message_delta", { delta: stop, usage });
    event("message_stop", {});
  },
};

const responses: Api = {
  path: /\/responses/,
  tools: (body) =>
    [...list(body["tools"]), ...list(body["input"]).flatMap((item) => list(item["tools"]))].flatMap((tool): Json[] =>
      tool["type"] === "namespace"
        ? list(tool["tools"]).map((inner) => ({ ...inner, namespace: tool["name"] }))
        : [{ name: tool["type"], ...tool }],
    ) as Tool[],
  results: (body) => list(body["input"]).filter((item) => String(item["type"]).endsWith("_output")),
  answer(turn, output) {
    const item =
      "tool" in turn
        ? {
            id: id("fc"),
            call_id: id("call"),
            name: turn.tool.name,
            namespace: turn.tool.namespace,
            ...(turn.tool["type"] === "custom"
              ? { type: "custom_tool_call", ...turn.args }
              : { type: "function_call", arguments: JSON.stringify(turn.args) }),
          }
        : { type: "message", id: id("msg"), role: "assistant", content: [{ type: "output_text", text: turn.say }] };
    const event = (type: string, data: object) => output.event({ type, ...data }, type);
    const response = { id: id("resp") };
    const usage = { input_tokens: 10, output_tokens: 10, total_tokens: 20 };
    event("response.created", { response });
    event("response.output_item.done", { output_index: 0, item });
    event("response.completed", { response: { ...response, usage } });
  },
};

const chat: Api = {
  path: /\/chat\/completions/,
  tools: (body) => list(body["tools"]).map((tool) => tool["function"] ?? tool["custom"] ?? tool) as Tool[],
  results: (body) => list(body["messages"]).filter((message) => message["role"] === "tool"),
  answer(turn, output, body) {
    const call = "tool" in turn && { name: turn.tool.name, arguments: JSON.stringify(turn.args) };
    const message = {
      role: "assistant",
      content: "say" in turn ? turn.say : null,
      tool_calls: call ? [{ index: 0, id: id("call"), type: "function", function: call }] : undefined,
    };
    const end = { index: 0, finish_reason: call ? "tool_calls" : "stop" };
    const head = { id: id("chat"), created: 1, model: body["model"] };
    const usage = { prompt_tokens: 10, completion_tokens: 10, total_tokens: 20 };
    if (!body["stream"]) return output.whole({ ...head, object: "chat.completion", choices: [{ ...end, message }], usage });
    output.event({ ...head, object: "chat.completion.chunk", choices: [{ index: 0, delta: message }] });
    output.event({ ...head, object: "chat.completion.chunk", choices: [{ ...end, delta: {} }], usage });
    output.event("[DONE]");
  },
};

const gemini: Api = {
  path: /generateContent/i,
  tools: (body) => list(body["tools"]).flatMap((tool) => list(tool["functionDeclarations"])) as Tool[],
  results: (body) =>
    list(body["contents"])
      .flatMap((content) => list(content["parts"]))
      .flatMap((part) => list([part["functionResponse"] ?? []].flat())),
  answer(turn, output, body, url) {
    const wantsJson = (body["generationConfig"] as Json | undefined)?.["responseMimeType"] === "application/json";
    const part =
      "tool" in turn ? { functionCall: { name: turn.tool.name, args: turn.args } } : { text: wantsJson ? "{}" : turn.say };
    const reply = {
      candidates: [{ index: 0, content: { role: "model", parts: [part] }, finishReason: "STOP" }],
      usageMetadata: { promptTokenCount: 10, candidatesTokenCount: 10, totalTokenCount: 20 },
    };
    if (url.includes("stream")) output.event(reply);
    else output.whole(reply);
  },
};

export const APIS = [anthropic, responses, chat, gemini];
