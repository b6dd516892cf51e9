// Tools with a fixed result, one for each kind of content.
import type { CallToolResult, McpServer } from "@modelcontextprotocol/server";
import { AUDIO, embedded, IMAGE, reply, text } from "./content.ts";

export function addContentTools(server: McpServer): void {
  const add = (name: string, description: string, result: CallToolResult) =>
    server.registerTool(name, { description }, () => result);

  add("test_simple_text", "Returns text.", reply("This is a simple text response for testing."));
  add("test_image_content", "Returns an image.", { content: [IMAGE] });
  add("test_audio_content", "Returns a sound.", { content: [AUDIO] });
  add("test_embedded_resource", "Returns an embedded resource.", {
    content: [embedded("test://embedded-resource", "text/plain", "This is an embedded resource content.")],
  });
  add("test_multiple_content_types", "Returns text, an image and a resource.", {
    content: [
      text("Multiple content types test:"),
      IMAGE,
      embedded("test://mixed-content-resource", "application/json", '{"test":"data","value":123}'),
    ],
  });
  add("test_reconnection", "Returns text, without dropping the stream first.", reply("Still connected."));
  add("test_error_handling", "Always fails.", {
    ...reply("This tool intentionally returns an error for testing"),
    isError: true,
  });
}
