"""A client for Countersign's ask API: ask, wait for the decision, claim."""

import json
import os
import sys
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

Json = dict[str, Any]


class RefusedError(Exception):
    """The work must not be done. The message says why."""


def clear(kind: str, alias: str, arguments: Json, *, parent_input: Json | None = None, take_edits: bool) -> Json:
    """Returns the arguments that may be used, once. Without `take_edits`, they are the ones given."""
    work = {"kind": kind, "alias": alias, "arguments": arguments, "parent_input": parent_input}
    ask = _request("/asks", work)
    if not ask["approval_required"]:
        return arguments

    print(f"Waiting for a decision: {ask['review_url']}", file=sys.stderr)
    while ask["status"] == "awaiting_approval":
        ask = _request(f"/asks/{ask['id']}?wait_seconds=45")
    if ask["status"] != "approved":
        raise RefusedError(ask["summary"])

    # Only the claim spends the approval, and it fails for any arguments but the approved ones.
    intended: Json = ask["arguments"] if take_edits else arguments
    _request(f"/asks/{ask['id']}/claim", work | {"arguments": intended})
    return intended


def _request(route: str, body: Json | None = None) -> Json:
    request = Request(
        f"http://{os.environ.get('GATE_ADDRESS', '127.0.0.1:7373')}/api/v1{route}",
        data=None if body is None else json.dumps(body).encode(),
        headers={"Authorization": f"Bearer {os.environ['AGENT_TOKEN']}", "Content-Type": "application/json"},
    )
    try:
        with urlopen(request, timeout=60) as response:
            answer: Json = json.load(response)
    except HTTPError as error:
        raise RefusedError(json.load(error)["detail"]) from error
    return answer
