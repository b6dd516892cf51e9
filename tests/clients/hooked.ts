// The four clients that have hooks: their own tools, and how each is made to allow them.
import type { TestContext } from "node:test";
import { Box } from "./box.ts";
import { type Client, claudeCode, codex, copilot, gemini } from "./clients.ts";
import type { Step } from "./model.ts";

export interface Hooked {
  client: Client;
  id: string;
  /** Where `init` puts the hook. */
  file: string;
  allowingAll: string[];
  /** As `allowingAll`, but with a rule of the client's own against `mkdir`. */
  denyingMkdir: (box: Box) => string[];
  shell: (command: string) => Step;
  create: (path: string) => Step;
  hearsOfEdits: boolean;
}

export const POLICY = "home/.config/countersign/proxy.agf.yaml";

/** A box with the client, and as yet without the gate or any server. */
export async function openBox(t: TestContext, hooked: Hooked): Promise<Box> {
  const box = await Box.open(t);
  const none = { command: "/bin/true", args: [] };
  for (const [name, content] of Object.entries(hooked.client.setUp(box, none, none))) {
    box.world.write(name, withoutServers(content));
  }
  // Claude Code lets root skip its prompts only with this.
  box.env["IS_SANDBOX"] = "1";
  return box;
}

function withoutServers(config: string): string {
  if (!config.startsWith("{")) return config.replace(/\[mcp_servers[^]*/, "");
  return JSON.stringify({ ...(JSON.parse(config) as object), mcpServers: undefined });
}

const CLAUDE = ["claude", "-p", "go", "--permission-mode", "bypassPermissions"];
// This model has the tool `apply_patch`.
const CODEX = [
  "codex",
  "exec",
  "-m",
  "gpt-5.5",
  "--dangerously-bypass-approvals-and-sandbox",
  "--dangerously-bypass-hook-trust",
  "go",
];
const COPILOT = ["copilot", "--allow-all", "-p", "go"];
const GEMINI = ["gemini", "--yolo", "--include-directories", "..", "-p", "go"];

export const HOOKED: Hooked[] = [
  {
    client: claudeCode,
    id: "claude-code",
    file: "home/claude/settings.json",
    allowingAll: CLAUDE,
    denyingMkdir: () => [...CLAUDE, "--disallowedTools", "Bash(mkdir:*)"],
    shell: (command) => ["Bash", { command, description: "A step" }],
    create: (file_path) => ["Write", { file_path, content: "new\n" }],
    hearsOfEdits: true,
  },
  {
    client: codex,
    id: "codex",
    file: "home/codex/hooks.json",
    allowingAll: CODEX,
    denyingMkdir(box) {
      box.world.write("home/codex/rules/mine.rules", 'prefix_rule(pattern = ["mkdir"], decision = "forbidden")\n');
      return CODEX;
    },
    shell: (cmd) => ["exec_command", { cmd }],
    create: (path) => ["apply_patch", { input: `*** Begin Patch\n*** Add File: ${path}\n+new\n*** End Patch\n` }],
    hearsOfEdits: true,
  },
  {
    client: copilot,
    id: "copilot",
    file: "home/copilot/hooks/countersign.json",
    allowingAll: COPILOT,
    denyingMkdir: () => [...COPILOT, "--deny-tool", "shell(mkdir)"],
    shell: (command) => ["bash", { command, description: "A step" }],
    create: (path) => ["create", { path, file_text: "new\n" }],
    hearsOfEdits: true,
  },
  {
    client: gemini,
    id: "gemini",
    file: "home/gemini/.gemini/settings.json",
    allowingAll: GEMINI,
    denyingMkdir(box) {
      const rule =
        '[[rule]]\ntoolName = "run_shell_command"\ncommandPrefix = "mkdir"\ndecision = "deny"\npriority = 900\n';
      box.world.write("home/gemini/.gemini/policies/mine.toml", rule);
      return GEMINI;
    },
    shell: (command) => ["run_shell_command", { command, description: "A step" }],
    create: (file_path) => ["write_file", { file_path, content: "new\n" }],
    hearsOfEdits: false,
  },
];
