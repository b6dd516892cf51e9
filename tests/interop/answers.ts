// Reads the result of a tool call, whichever client received it.
import assert from "node:assert/strict";

export interface Result {
  content?: unknown;
  structuredContent?: unknown;
  isError?: unknown;
  _meta?: Record<string, unknown>;
}

/** What every answer about an action carries. */
export interface Facts {
  id: string;
  status: string;
  review_url: string;
}

export function textOf(result: Result): string {
  return (result.content as { text?: string }[]).map((block) => block.text ?? "").join("\n");
}

/** Asserts that the answer is about an action with this status. */
export function actionOf(result: Result, status: string): Facts {
  const facts = result._meta?.["countersign/action"] as Facts | undefined;
  assert.ok(facts, `this is not about an action: ${JSON.stringify(result)}`);
  assert.equal(facts.status, status, textOf(result));
  return facts;
}

/** Asserts that the answer is the gate's own, and says that the call waits. */
export function held(result: Result): Facts {
  const facts = actionOf(result, "awaiting_approval");
  assert.deepEqual([result.isError, result.structuredContent], [true, undefined]);
  assert.match(textOf(result), /NOT RUN YET/);
  return facts;
}
