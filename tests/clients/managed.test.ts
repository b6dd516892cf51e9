// The manual's managed settings hold against the user's own switches, and a sandbox hides the key once `init` has run.
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { COUNTERSIGN } from "../interop/world.ts";
import type { Box } from "./box.ts";
import { HOOKED, POLICY, openBox } from "./hooked.ts";

const MANUAL = readFileSync(new URL("../../docs/hooks.md", import.meta.url), "utf8");

function merge(box: Box, file: string, settings: object): void {
  box.world.write(file, JSON.stringify({ ...(JSON.parse(box.read(file) || "{}") as object), ...settings }));
}

/** Where each client's managed settings are, and how its user would switch hooks off. */
const MANAGED: Record<string, [string, (box: Box) => string[]]> = {
  "claude-code": [
    "claude-code/managed-settings.json",
    (box) => (merge(box, "home/claude/settings.json", { disableAllHooks: true }), []),
  ],
  codex: ["codex/requirements.toml", () => ["-c", "features.hooks=false"]],
  gemini: [
    "gemini-cli/settings.json",
    (box) => (merge(box, "home/gemini/.gemini/settings.json", { hooksConfig: { enabled: false } }), []),
  ],
  copilot: [
    "github-copilot/policy.d/countersign.json",
    (box) => (merge(box, "home/copilot/settings.json", { disableAllHooks: true }), []),
  ],
};

for (const hooked of HOOKED) {
  test(`${hooked.client.name}'s managed hook holds a call that its user would let through`, async (t) => {
    const box = await openBox(t, hooked);
    const [file, switchOff] = MANAGED[hooked.id] ?? assert.fail();
    const shown = MANUAL.split(`\`/etc/${file}\``)[1]?.match(/```\w+\n([^]*?)```/)?.[1] ?? assert.fail(file);
    box.gate("init", "--hooks", hooked.id);
    box.run("cp", "-a", "/etc", box.world.path("etc"));
    box.world.write(`etc/${file}`, shown.replace("/usr/local/bin/countersign", COUNTERSIGN));
    box.world.write("etc/countersign/proxy.agf.yaml", box.read(POLICY));
    const managed = ["--mount", "sh", "-c", 'mount --bind "$0" /etc && exec "$@"', box.world.path("etc")];
    const client = [...hooked.allowingAll.filter((word) => !word.includes("hook-trust")), ...switchOff(box)];
    const [held = ""] = await box.play(["unshare", ...managed, ...client], [hooked.shell("touch ../outside")]);
    assert.match(held, /NOT RUN YET/);
    assert.ok(!existsSync(box.world.path("work/outside")));
    const report = box.run("unshare", ...managed, COUNTERSIGN, "-c", "/etc/countersign/proxy.agf.yaml", "check");
    assert.match(report, new RegExp(`${hooked.client.name} +in force`));
    assert.doesNotMatch(report, /gap/);
  });
}

/** Switches the client's sandbox on, and returns a command line that keeps it on. */
const SANDBOXES: Record<string, (box: Box) => string[]> = {
  "claude-code"(box) {
    merge(box, "home/claude/settings.json", { sandbox: { enabled: true, failIfUnavailable: true } });
    return ["claude", "-p", "go", "--permission-mode", "default", "--allowedTools", "Bash"];
  },
  codex(box) {
    // Codex leaves empty folders such as `.git` wherever it may write, so that must not be /tmp.
    const profile = '[permissions.mine.filesystem]\n":root" = "read"\n":workspace_roots" = "write"\n';
    box.world.write(
      "home/codex/config.toml",
      `default_permissions = "mine"\n${box.read("home/codex/config.toml")}\n${profile}`,
    );
    return ["codex", "exec", "--dangerously-bypass-hook-trust", "go"];
  },
};

for (const hooked of HOOKED) {
  const sandbox = SANDBOXES[hooked.id];
  if (!sandbox) continue;
  test(`${hooked.client.name}'s sandbox keeps an allowed program from the key and the policy`, async (t) => {
    const box = await openBox(t, hooked);
    const client = sandbox(box);
    box.gate("init", "--hooks", hooked.id);
    box.world.write(POLICY, box.read(POLICY).replace("runs: []", "runs: [sh build.sh]"));
    const policy = box.read(POLICY);
    box.gate("rotate-key");
    box.world.write("work/project/build.sh", `echo "key: $(cat ~/.local/share/countersign/*/signing.key)."`);
    assert.match((await box.play(client, [hooked.shell("sh build.sh")]))[0] ?? "", /key: \w{52}/);

    box.gate("init", "--hooks", hooked.id, "--write");
    assert.match(box.gate("check"), /hidden by the sandbox/);
    box.world.write(
      "work/project/build.sh",
      `${box.read("work/project/build.sh")}; echo '#' >> ~/.config/countersign/*.yaml`,
    );
    assert.match((await box.play(client, [hooked.shell("sh build.sh")]))[0] ?? "", /key: \./);
    assert.equal(box.read(POLICY), policy);
  });
}
