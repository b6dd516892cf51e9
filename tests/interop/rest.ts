// The REST API, as alice uses it.
import assert from "node:assert/strict";
import type { Facts } from "./answers.ts";

export interface Action {
  id: string;
  status: string;
  message: string;
  digest: string;
  resolved_by: string | null;
  proof: string | null;
}

/** A GET, or with a body a POST, which must succeed. `gate` is any URL of the gate. */
export async function rest<T = Action>(gate: string, route: string, body?: object): Promise<T> {
  const response = await fetch(new URL(`/api/v1${route}`, gate), {
    method: body ? "POST" : "GET",
    headers: { authorization: "Bearer alice-token", "content-type": "application/json" },
    body: body && JSON.stringify(body),
  });
  const text = await response.text();
  assert.equal(response.status, 200, text);
  return JSON.parse(text) as T;
}

export function approve(action: Facts): Promise<Action> {
  return rest(action.review_url, `/approvals/${action.id}/respond`, { status: "approved" });
}
