// The prompts, and completion of their arguments.
import {
  completable,
  type ContentBlock,
  type GetPromptResult,
  inputRequired,
  type McpServer,
} from "@modelcontextprotocol/server";
import { z } from "zod";
import { embedded, IMAGE, text } from "./content.ts";
import { answers, form } from "./questions.ts";

const WORDS = ["paris", "park", "party", "test"];

const TWO_ARGUMENTS = z.object({
  arg1: completable(z.string(), (start) => WORDS.filter((word) => word.startsWith(start))),
  arg2: z.string(),
});

const QUESTIONS = { user_context: form("What context should the prompt use?", { context: { type: "string" } }) };

export function addPrompts(server: McpServer): void {
  server.registerPrompt("test_simple_prompt", { description: "Has only text." }, () =>
    fromUser(text("This is a simple prompt for testing.")),
  );
  server.registerPrompt("test_prompt_with_image", { description: "Has an image." }, () =>
    fromUser(IMAGE, text("Please analyze the image above.")),
  );
  server.registerPrompt(
    "test_prompt_with_arguments",
    { description: "Quotes its arguments.", argsSchema: TWO_ARGUMENTS },
    ({ arg1, arg2 }) => fromUser(text(`Prompt with arguments: arg1='${arg1}', arg2='${arg2}'`)),
  );
  server.registerPrompt(
    "test_prompt_with_embedded_resource",
    { description: "Embeds a resource.", argsSchema: z.object({ resourceUri: z.string() }) },
    ({ resourceUri }) =>
      fromUser(
        embedded(resourceUri, "text/plain", "Embedded resource content for testing."),
        text("Please process the embedded resource above."),
      ),
  );
  server.registerPrompt("test_input_required_result_prompt", { description: "Asks for its context." }, (context) => {
    const given = answers(context, QUESTIONS);
    return given === undefined ? inputRequired({ inputRequests: QUESTIONS }) : fromUser(text(`Answers: ${given}`));
  });
}

function fromUser(...blocks: ContentBlock[]): GetPromptResult {
  return { messages: blocks.map((content) => ({ role: "user", content })) };
}
