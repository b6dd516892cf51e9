"""Slack's SDK as a filter: `sign SECRET` gives a body's headers, and `blocks` validates a list of blocks."""

import json
import sys
import time
from typing import Any

from slack_sdk.models.blocks import Block
from slack_sdk.signature import SignatureVerifier


def sign(secret: str, body: str) -> dict[str, str | None]:
    timestamp = str(int(time.time()))
    return {
        "content-type": "application/x-www-form-urlencoded",
        "x-slack-request-timestamp": timestamp,
        "x-slack-signature": SignatureVerifier(secret).generate_signature(timestamp=timestamp, body=body),
    }


def rebuild(blocks: list[Any]) -> list[dict[str, Any]]:
    """`to_dict` raises on a broken limit, and leaves out what the models do not know."""
    return [block.to_dict() for block in Block.parse_all(blocks)]


if __name__ == "__main__":
    given = sys.stdin.buffer.read().decode()
    print(json.dumps(sign(sys.argv[2], given) if sys.argv[1] == "sign" else rebuild(json.loads(given))))
