"""Answers Google ADK's tool confirmation with a reviewer's decision. Usage: adk_confirmation.py MODEL PROMPT"""

import asyncio
import sys

from google.adk.agents import LlmAgent
from google.adk.runners import InMemoryRunner
from google.adk.tools.function_tool import FunctionTool
from google.genai import types

import gate


def refund(order: str, amount: int) -> dict[str, int]:
    """Refunds an amount on an order."""
    print(f"Refunded {amount} on order {order}.")
    return {"refunded": amount}


async def answer(request: types.FunctionCall) -> types.Part:
    call = (request.args or {})["originalFunctionCall"]
    try:
        # ADK runs the model's own arguments, so the approval of an edited call must not confirm it.
        await asyncio.to_thread(gate.clear, "local_tool", call["name"], call.get("args", {}), take_edits=False)
        confirmed = True
    except gate.RefusedError as refusal:
        print(f"Not confirmed. {refusal}")
        confirmed = False
    response = types.FunctionResponse(id=request.id, name=request.name, response={"confirmed": confirmed})
    return types.Part(function_response=response)


async def main(model: str, prompt: str) -> None:
    agent = LlmAgent(name="support_agent", model=model, tools=[FunctionTool(refund, require_confirmation=True)])
    runner = InMemoryRunner(agent)
    session = await runner.session_service.create_session(app_name=runner.app_name, user_id="alice")
    parts = [types.Part(text=prompt)]
    while parts:
        message = types.Content(role="user", parts=parts)
        requests = []
        async for event in runner.run_async(user_id="alice", session_id=session.id, new_message=message):
            requests += [call for call in event.get_function_calls() if call.name == "adk_request_confirmation"]
            for part in (event.content and event.content.parts) or []:
                if part.text:
                    print(part.text)
        parts = [await answer(request) for request in requests]


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
