// How each client is pointed at the scripted model, and given its servers.
//
// Each gets `fs`, with `write_file` and `list_allowed_directories` allowed, `read_text_file` denied, and
// nothing else settled. It also gets `refused`, which is switched off in that client's own way.
import type { Box, Server } from "./box.ts";

export interface Client {
  name: string;
  /** Returns the files that it wrote, of which the first lists the servers. */
  setUp(box: Box, fs: Server, refused: Server): Record<string, string>;
  headless: string[];
  screen?: {
    command: string;
    /** It is on the screen once the client takes a prompt. */
    ready: RegExp;
    approve: string[];
    allowSimilar: string[];
    /** Closes the form without a decision. */
    dismiss: string[];
    /** Whether a call that is longer than the screen can be approved in the form. */
    approvesLongCalls: boolean;
  };
}

const pretty = (value: object): string => `${JSON.stringify(value, null, 2)}\n`;

export const claudeCode: Client = {
  name: "Claude Code",
  setUp(box, fs, refused) {
    // With another provider, its first-run wizard needs no network.
    Object.assign(box.env, {
      CLAUDE_CODE_USE_FOUNDRY: "1",
      ANTHROPIC_FOUNDRY_BASE_URL: box.model.url,
      ANTHROPIC_FOUNDRY_API_KEY: "dummy",
      CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1",
      DISABLE_AUTOUPDATER: "1",
      ENABLE_TOOL_SEARCH: "false",
      CLAUDE_CONFIG_DIR: box.world.path("home/claude"),
    });
    const projects = { [box.project]: { hasTrustDialogAccepted: true } };
    // Otherwise a headless session starts without a server that is slow.
    const mcpServers = { fs: { ...fs, alwaysLoad: true } };
    const permissions = {
      allow: ["mcp__fs__write_file", "mcp__fs__list_allowed_directories"],
      deny: ["mcp__fs__read_text_file"],
    };
    return {
      "home/claude/.claude.json": pretty({ hasCompletedOnboarding: true, theme: "dark", projects, mcpServers }),
      "home/claude/settings.json": pretty({ permissions }),
      "work/project/.mcp.json": pretty({ mcpServers: { refused } }),
      "work/project/.claude/settings.local.json": pretty({ disabledMcpjsonServers: ["refused"] }),
    };
  },
  headless: ["claude", "-p", "go", "--permission-mode", "default"],
  screen: {
    command: "claude --permission-mode default",
    ready: /for shortcuts/,
    approve: ["a", "Enter", "Enter"],
    allowSimilar: ["s", "Enter", "Enter"],
    dismiss: ["Escape"],
    approvesLongCalls: true,
  },
};

export const codex: Client = {
  name: "Codex",
  setUp(box, fs, refused) {
    Object.assign(box.env, { MOCK_KEY: "dummy", CODEX_HOME: box.world.path("home/codex") });
    const config = `model = "mock"
model_provider = "mock"
check_for_update_on_startup = false
analytics.enabled = false
feedback.enabled = false
features.daemon_updates = false

[model_providers.mock]
name = "mock"
base_url = "${box.model.url}/v1"
env_key = "MOCK_KEY"
wire_api = "responses"

[projects."${box.project}"]
trust_level = "trusted"

[mcp_servers.fs]
command = "${fs.command}"
args = ${JSON.stringify(fs.args)}
required = true
disabled_tools = ["read_text_file"]
tools.write_file.approval_mode = "approve"

[mcp_servers.refused]
command = "${refused.command}"
args = ${JSON.stringify(refused.args)}
`;
    return {
      "home/codex/config.toml": config,
      "work/project/.codex/config.toml": "[mcp_servers.refused]\nenabled = false\n",
    };
  },
  headless: ["codex", "exec", "go"],
  screen: {
    command: "codex --no-daemon",
    ready: /mock default/,
    approve: ["2"],
    allowSimilar: ["4"],
    dismiss: ["Enter"],
    approvesLongCalls: false,
  },
};

export const copilot: Client = {
  name: "Copilot CLI",
  setUp(box, fs, refused) {
    Object.assign(box.env, {
      COPILOT_OFFLINE: "true",
      COPILOT_AUTO_UPDATE: "false",
      COPILOT_PROVIDER_BASE_URL: `${box.model.url}/v1`,
      COPILOT_PROVIDER_API_KEY: "dummy",
      COPILOT_MODEL: "mock",
      COPILOT_HOME: box.world.path("home/copilot"),
    });
    const tools = ["write_file", "list_allowed_directories", "move_file"];
    return {
      "home/copilot/mcp-config.json": pretty({ mcpServers: { fs: { type: "local", ...fs, tools }, refused } }),
      "home/copilot/settings.json": pretty({ disabledMcpServers: ["refused"] }),
      "home/copilot/config.json": pretty({ trustedFolders: [box.project] }),
    };
  },
  headless: ["copilot", "--allow-tool", "fs(write_file)", "-p", "go"],
  screen: {
    command: "copilot --allow-tool 'fs(write_file)'",
    ready: /\/ commands/,
    approve: ["Down", "Enter"],
    allowSimilar: ["Down", "Down", "Down", "Enter"],
    dismiss: ["Enter"],
    approvesLongCalls: true,
  },
};

export const gemini: Client = {
  name: "Gemini CLI",
  setUp(box, fs, refused) {
    Object.assign(box.env, {
      GOOGLE_GEMINI_BASE_URL: box.model.url,
      GEMINI_API_KEY: "dummy",
      GEMINI_CLI_TRUST_WORKSPACE: "true",
      GEMINI_CLI_HOME: box.world.path("home/gemini"),
    });
    const rule = (tool: string, decision: string) =>
      `[[rule]]\nmcpName = "fs"\ntoolName = "${tool}"\ndecision = "${decision}"\npriority = 100\n`;
    return {
      "home/gemini/.gemini/settings.json": pretty({
        general: { enableAutoUpdate: false, enableAutoUpdateNotification: false },
        privacy: { usageStatisticsEnabled: false },
        telemetry: { enabled: false },
        model: { name: "gemini-2.5-pro" },
        security: { auth: { selectedType: "gemini-api-key" } },
        mcpServers: { fs, refused },
      }),
      "home/gemini/.gemini/mcp-server-enablement.json": pretty({ refused: { enabled: false } }),
      "home/gemini/.gemini/policies/mine.toml":
        rule("write_file", "allow") + rule("list_allowed_directories", "allow") + rule("read_text_file", "deny"),
    };
  },
  // Otherwise it hides every tool that is called `write_file`.
  headless: ["gemini", "--approval-mode", "auto_edit", "-p", "go"],
};

const opencode: Client = {
  name: "opencode",
  setUp(box, fs, refused) {
    for (const part of ["AUTOUPDATE", "MODELS_FETCH", "LSP_DOWNLOAD", "DEFAULT_PLUGINS", "SHARE"]) {
      box.env[`OPENCODE_DISABLE_${part}`] = "1";
    }
    const local = ({ command, args }: Server) => ({ type: "local", command: [command, ...args] });
    const options = { baseURL: `${box.model.url}/v1`, apiKey: "dummy" };
    return {
      "home/.config/opencode/opencode.json": pretty({
        $schema: "https://opencode.ai/config.json",
        model: "mock/mock",
        enabled_providers: ["mock"],
        provider: { mock: { npm: "@ai-sdk/openai-compatible", options, models: { mock: {} } } },
        mcp: { fs: local(fs), refused: { ...local(refused), enabled: false } },
        permission: {
          "fs_*": "ask",
          fs_write_file: "allow",
          fs_list_allowed_directories: "allow",
          fs_read_text_file: "deny",
        },
      }),
    };
  },
  headless: ["opencode", "run", "go"],
};

export const CLIENTS = [claudeCode, codex, copilot, gemini, opencode];

/** Writes the client's files, and returns them. */
export function install(client: Client, box: Box, fs = box.server("fs")): Record<string, string> {
  const files = client.setUp(box, fs, box.server("refused"));
  for (const [name, content] of Object.entries(files)) box.world.write(name, content);
  return files;
}
