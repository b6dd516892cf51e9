// The official conformance suite loses nothing through the proxy.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { runSuite } from "./conformance.ts";
import { eventually, World } from "./world.ts";

const UPSTREAM = join(import.meta.dirname, "conformance-upstream/main.ts");

function serveUpstream(world: World): Promise<string> {
  world.start(process.execPath, [UPSTREAM, "--http"]);
  return eventually("the upstream", () => /(http:\S+)\n/.exec(world.log)?.[1]);
}

const UPSTREAMS = {
  HTTP: async (world: World) => ({ url: await serveUpstream(world) }),
  stdio: () => ({ command: process.execPath, args: [UPSTREAM] }),
};

for (const revision of ["2025-11-25", "2026-07-28"]) {
  test(`conformance to ${revision}`, async (t) => {
    const direct = await runSuite(await serveUpstream(new World(t)), revision);

    await t.test("the upstream passes every required scenario", (t) => {
      t.diagnostic(`${direct.required.length} are required, ${direct.passed.length} pass, ${direct.failed.size} fail`);
      const missed = [...direct.failed].filter(([scenario]) => direct.required.includes(scenario));
      assert.notEqual(direct.required.length, 0);
      assert.deepEqual(missed, []);
    });

    for (const [transport, reach] of Object.entries(UPSTREAMS)) {
      await t.test(`no scenario is lost through the proxy, with the upstream on ${transport}`, async (t) => {
        const world = new World(t);
        world.configure({ mcp_servers: [{ alias: "up" }] }, { servers: { up: await reach(world) } });
        const { passed, failed, warned } = await runSuite(`${await world.serveHttp()}/mcp`, revision);
        t.diagnostic(`${passed.length} pass, ${failed.size} fail`);
        const lost = direct.passed.filter((scenario) => !passed.includes(scenario));
        assert.deepEqual(lost.map((scenario) => `${scenario}: ${failed.get(scenario) ?? "it did not run"}`), []);
        assert.deepEqual(warned.filter((check) => !direct.warned.includes(check)), []);
      });
    }
  });
}
