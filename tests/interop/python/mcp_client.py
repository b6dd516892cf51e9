"""The official Python client, driven by clients.ts with one line of JSON for each call and answer."""

import asyncio
import json
import sys
from typing import Any

import httpx2
from mcp import Client, StdioServerParameters, types
from mcp.client import Transport
from mcp.client.session import ClientRequestContext
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client


def send(**message: object) -> None:
    print(json.dumps(message), flush=True)


async def receive() -> str:
    return await asyncio.to_thread(sys.stdin.readline)


async def show_form(context: ClientRequestContext, params: types.ElicitRequestParams) -> types.ElicitResult:
    send(form=params.message)
    return types.ElicitResult(action="accept", content=json.loads(await receive()))


def server(endpoint: dict[str, Any]) -> StdioServerParameters | Transport:
    if endpoint["type"] == "stdio":
        return StdioServerParameters(command=endpoint["command"], args=endpoint["args"])
    url, headers = endpoint["url"], endpoint.get("headers", {})
    if endpoint["type"] == "sse":
        return sse_client(url, headers)
    return streamable_http_client(url, http_client=httpx2.AsyncClient(headers=headers, timeout=60))


async def main(options: dict[str, Any]) -> None:
    on_form = show_form if options["forms"] else None
    async with Client(server(options["endpoint"]), mode=options["mode"], elicitation_callback=on_form) as client:
        listing = await client.list_tools()
        send(revision=client.protocol_version, tools=[tool.model_dump(by_alias=True) for tool in listing.tools])
        while line := await receive():
            result = await client.call_tool(**json.loads(line))
            send(result=result.model_dump(mode="json", by_alias=True, exclude_none=True))


if __name__ == "__main__":
    asyncio.run(main(json.loads(sys.argv[1])))
