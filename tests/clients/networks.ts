// Three hosts, each in a network namespace of the test's own: this one with the gate, an ntfy server, and a phone.
// The gate and the phone each reach ntfy, which forwards nothing between them.
import assert from "node:assert/strict";
import { type ChildProcess, execFile, execFileSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, readlinkSync } from "node:fs";
import type { TestContext } from "node:test";
import { promisify } from "node:util";
import { CHROMIUM, launchThrough, newBrowser, PHONE } from "../interop/browser/support/chromium.ts";
import { eventually, type World } from "../interop/world.ts";

const NTFY_HOST = "198.51.100.1";
export const NTFY = `http://${NTFY_HOST}`;
export const GATES_UPLINK = "192.0.2.2";
const PHONES_UPLINK = "192.0.2.6";

export interface Push {
  event: string;
  sequence_id: string;
  title?: string;
  message?: string;
  click?: string;
  actions?: { label: string; url: string; body?: string }[];
}

class Host {
  readonly pid: string;

  constructor(pid: number | undefined) {
    this.pid = String(pid);
  }

  static async create(world: World): Promise<Host> {
    const host = new Host(world.start("unshare", ["--net", "sleep", "infinity"]).pid);
    const namespace = (pid: string) => readlinkSync(`/proc/${pid}/ns/net`);
    await eventually("a new namespace", () => namespace(host.pid) !== namespace("self"));
    host.ip("link set lo up");
    return host;
  }

  get enter(): string[] {
    return ["--target", this.pid, "--net"];
  }

  ip(...commands: string[]): void {
    execFileSync("nsenter", [...this.enter, "ip", "-batch", "-"], { input: commands.join("\n") });
  }

  /** Joins the two by a cable. Each end is an interface and its address. */
  connect(own: [string, string], other: Host, others: [string, string]): void {
    this.ip(`link add ${own[0]} type veth peer name ${others[0]} netns ${other.pid}`);
    this.ip(`addr add ${own[1]} dev ${own[0]}`, `link set ${own[0]} up`);
    other.ip(`addr add ${others[1]} dev ${others[0]}`, `link set ${others[0]} up`);
  }
}

export class Networks {
  readonly #gate = new Host(process.pid);
  readonly #server: Host;
  readonly #phone: Host;
  readonly #world: World;
  #ntfy: ChildProcess | undefined;
  /** What the phone reads its pushes with, on a server that asks for a login. */
  phonesToken = "";
  /** The file of a certificate that the phone trusts. */
  phoneTrusts: string | undefined;

  private constructor(world: World, server: Host, phone: Host) {
    [this.#world, this.#server, this.#phone] = [world, server, phone];
  }

  /** `options` are for `ntfy serve`. */
  static async create(t: TestContext, world: World, ...options: string[]): Promise<Networks> {
    const [server, phone] = [await Host.create(world), await Host.create(world)];
    const networks = new Networks(world, server, phone);
    const gate = networks.#gate;
    server.ip(`addr add ${NTFY_HOST}/32 dev lo`);
    gate.connect(["uplink", `${GATES_UPLINK}/30`], server, ["to-gate", "192.0.2.1/30"]);
    phone.connect(["mobile", `${PHONES_UPLINK}/30`], server, ["to-phone", "192.0.2.5/30"]);
    gate.ip(`route add ${NTFY_HOST} via 192.0.2.1`);
    phone.ip(`route add ${NTFY_HOST} via 192.0.2.5`);
    // Unlike the other cables, these would outlive the test for a moment.
    t.after(() => {
      for (const name of ["uplink", "wlan0"]) execFileSync("sh", ["-c", `ip link del ${name} 2>/dev/null || true`]);
    });
    await networks.startNtfy(...options);
    return networks;
  }

  /** It replaces the one that runs, and has that one's messages. */
  async startNtfy(...options: string[]): Promise<void> {
    if (this.#ntfy?.kill()) await once(this.#ntfy, "exit");
    const world = this.#world;
    // This phone polls, far more often than the server would let it.
    const serve = ["serve", "--listen-http", `${NTFY_HOST}:80`, "--visitor-request-limit-exempt-hosts", PHONES_UPLINK];
    const command = [...this.#server.enter, "ntfy", ...serve, "--cache-file", world.path("ntfy-cache.db"), ...options];
    this.#ntfy = world.start("nsenter", command, { HOME: world.folder });
    await eventually("ntfy to listen", () => {
      assert.equal(this.#ntfy?.exitCode, null, world.log);
      return this.fetch(`${NTFY}/v1/health`).catch(() => "");
    });
  }

  /** Puts the gate and the phone on one LAN, whose addresses start with `prefix`. It replaces any other. */
  joinLan(prefix: string, isFirst: boolean): void {
    if (!isFirst) this.#gate.ip("link del wlan0");
    this.#gate.connect(["wlan0", `${prefix}.20/24`], this.#phone, ["wifi", `${prefix}.30/24`]);
  }

  /** Takes the gate's machine off the network for a while. */
  async travel(meanwhile: () => Promise<void>): Promise<void> {
    this.#gate.ip("addr flush dev uplink");
    await meanwhile();
    this.#gate.ip(`addr add ${GATES_UPLINK}/30 dev uplink`, `route add ${NTFY_HOST} via 192.0.2.1`);
  }

  /** A request from the phone. */
  async fetch(url: string, body?: string): Promise<string> {
    const script = `const [url, body] = process.argv.slice(1);
      const response = await fetch(url, { method: body ? "POST" : "GET", body, signal: AbortSignal.timeout(20_000) });
      if (!response.ok) throw new Error(String(response.status));
      process.stdout.write(await response.text());`;
    const command = [...this.#phone.enter, process.execPath, "--input-type=module", "-e", script, url, body ?? ""];
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: this.phoneTrusts };
    return (await promisify(execFile)("nsenter", body ? command : command.slice(0, -1), { env })).stdout;
  }

  /** The push on the phone that fits, once there is one. A later push replaces an earlier one of its sequence. */
  push(topic: string, pattern: RegExp): Promise<Push> {
    return eventually(`a push with ${String(pattern)}`, async () => {
      const login = this.phonesToken && `&auth=${Buffer.from(`Bearer ${this.phonesToken}`).toString("base64url")}`;
      const lines = (await this.fetch(`${NTFY}/${topic}/json?poll=1&since=all${login}`)).split("\n").filter(Boolean);
      const events = lines.map((line) => JSON.parse(line) as Push);
      const shown = [...new Map(events.map((event) => [event.sequence_id, event])).values()];
      return shown.findLast((push) => pattern.test(JSON.stringify(push)));
    });
  }

  async tap(push: Push, label: string): Promise<void> {
    const button = push.actions?.find((action) => action.label === label) ?? assert.fail(JSON.stringify(push));
    await this.fetch(button.url, button.body);
  }

  /** Chromium on the phone, at its size. */
  async browser(t: TestContext) {
    const script = this.#world.path("chromium-on-the-phone");
    this.#world.write("chromium-on-the-phone", `#!/bin/sh\nexec nsenter ${this.#phone.enter.join(" ")} ${CHROMIUM} "$@"\n`);
    chmodSync(script, 0o755);
    const browser = await launchThrough(script);
    const page = await newBrowser(t, PHONE, browser);
    t.after(() => browser.close());
    return page;
  }
}
