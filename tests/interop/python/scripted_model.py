"""Runs the script that its arguments name, with one more model known to ADK: `scripted`."""

import json
import runpy
import sys
from collections.abc import AsyncGenerator
from pathlib import Path

from google.adk.models import BaseLlm, LLMRegistry
from google.adk.models.llm_request import LlmRequest
from google.adk.models.llm_response import LlmResponse
from google.genai import types


class Scripted(BaseLlm):
    """Makes the call that the prompt spells out in JSON, then repeats the tool's answer."""

    @classmethod
    def supported_models(cls) -> list[str]:
        return ["scripted"]

    async def generate_content_async(
        self, llm_request: LlmRequest, stream: bool = False
    ) -> AsyncGenerator[LlmResponse, None]:
        [last] = llm_request.contents[-1].parts or []
        if last.function_response:
            part = types.Part(text=json.dumps(last.function_response.response))
        else:
            part = types.Part(function_call=types.FunctionCall.model_validate_json(last.text or ""))
        yield LlmResponse(content=types.Content(role="model", parts=[part]))


if __name__ == "__main__":
    LLMRegistry.register(Scripted)
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).parent)
    runpy.run_path(sys.argv[0], run_name="__main__")
