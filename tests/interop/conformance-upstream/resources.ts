// The resources, a resource template, and subscriptions to them.
import { type McpServer, ResourceTemplate } from "@modelcontextprotocol/server";
import { IMAGE } from "./content.ts";

export function addResources(server: McpServer): void {
  const add = (name: string, description: string, mimeType: string, body: { text: string } | { blob: string }) =>
    server.registerResource(name, `test://${name}`, { description, mimeType }, (uri) => ({
      contents: [{ uri: uri.href, mimeType, ...body }],
    }));

  add("static-text", "Some text.", "text/plain", { text: "This is the content of the static text resource." });
  add("static-binary", "An image.", IMAGE.mimeType, { blob: IMAGE.data });
  add("watched-resource", "Something to subscribe to.", "text/plain", { text: "This resource is watched." });

  const mimeType = "application/json";
  server.registerResource(
    "template",
    new ResourceTemplate("test://template/{id}/data", { list: undefined }),
    { description: "Data for any ID.", mimeType },
    (uri, { id }) => {
      const text = JSON.stringify({ id, templateTest: true, data: `Data for ID: ${String(id)}` });
      return { contents: [{ uri: uri.href, mimeType, text }] };
    },
  );

  // No resource ever changes, so a subscription leaves nothing to track.
  server.server.setRequestHandler("resources/subscribe", () => ({}));
  server.server.setRequestHandler("resources/unsubscribe", () => ({}));
}
