// An MCP server with everything the official conformance suite asks for: on stdio, or on HTTP with `--http`.
import { parseArgs } from "node:util";
import { serveHttp } from "./http.ts";
import { serveStdio } from "./stdio.ts";

const { values } = parseArgs({ options: { http: { type: "boolean" } } });

if (values.http) console.log(await serveHttp());
else serveStdio();
