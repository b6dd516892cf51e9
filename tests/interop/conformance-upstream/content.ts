// Sample content blocks, shared by the tools, prompts and resources.
import type { AudioContent, CallToolResult, EmbeddedResource, ImageContent, TextContent } from "@modelcontextprotocol/server";

/** One teal pixel. */
export const IMAGE: ImageContent = {
  type: "image",
  mimeType: "image/png",
  data: "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAIAAACQd1PeAAAADElEQVR4nGNgaGgAAAGEAQFWjyAjAAAAAElFTkSuQmCC",
};

/** Two samples of silence. */
export const AUDIO: AudioContent = {
  type: "audio",
  mimeType: "audio/wav",
  data: "UklGRiYAAABXQVZFZm10IBAAAAABAAEAQB8AAEAfAAABAAgAZGF0YQIAAACAgA==",
};

export function text(text: string): TextContent {
  return { type: "text", text };
}

export function embedded(uri: string, mimeType: string, text: string): EmbeddedResource {
  return { type: "resource", resource: { uri, mimeType, text } };
}

export function reply(message: string): CallToolResult {
  return { content: [text(message)] };
}
