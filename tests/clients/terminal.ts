// A client's interactive screen, in a terminal of 80 by 24.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { eventually } from "../interop/world.ts";
import type { Box } from "./box.ts";

export class Terminal {
  readonly #tmux: (...args: string[]) => string;

  constructor(box: Box, command: string) {
    this.#tmux = (...args) => box.run("tmux", "-S", box.world.path("tmux"), ...args);
    box.world.write("tmux.conf", "set -g status off\nset -g remain-on-exit on\n");
    this.#tmux("-f", box.world.path("tmux.conf"), "new-session", "-d", "-x", "80", "-y", "24", command);
  }

  get screen(): string {
    return this.#tmux("capture-pane", "-p");
  }

  async shows(pattern: RegExp): Promise<string> {
    await eventually(String(pattern), () => pattern.test(this.screen)).catch(() => assert.match(this.screen, pattern));
    return this.screen;
  }

  /** A client takes keys that come too fast for pasted text, or ignores them in a dialog that has just opened. */
  async press(...keys: string[]): Promise<void> {
    for (const key of keys) {
      await sleep(700);
      this.#tmux("send-keys", key);
    }
  }
}
