#!/usr/bin/env node
// The `countersign` command of the npm package. It starts the program from this platform's package, and stands for it
// until it ends.
"use strict";

const { spawn } = require("node:child_process");
const { readFileSync, writeSync } = require("node:fs");
const { constants } = require("node:os");
const path = require("node:path");

const FROM_SOURCE = "build it with Rust, in a checkout of its source: cargo install --locked --path .";
const IS_WINDOWS = process.platform === "win32";

/**
 * @param {string} cause
 * @param {string} help
 * @returns {never}
 */
function fail(cause, help) {
  writeSync(2, `error: ${cause}\n  help: ${help}\n`);
  // To a client, 2 is a hook that blocks its call. With any other code the call would run.
  process.exit(2);
}

/** @param {string} file */
function readManifest(file) {
  /** @type {unknown} */
  const manifest = JSON.parse(readFileSync(file, "utf8"));
  return /** @type {{ version: string, optionalDependencies: Record<string, string> }} */ (manifest);
}

function lacksGlibc() {
  const report = /** @type {{ header: { glibcVersionRuntime?: string } }} */ (process.report.getReport());
  return process.platform === "linux" && report.header.glibcVersionRuntime === undefined;
}

/** @returns {string} */
function findProgram() {
  const { version, optionalDependencies } = readManifest(path.join(__dirname, "package.json"));
  const platform = `${process.platform}-${process.arch}`;
  const name = `countersign-${platform}`;
  if (!(name in optionalDependencies)) fail(`Countersign has no package for ${platform}`, FROM_SOURCE);
  const help = `run npm install --global --offline ./${name}-${version}.tgz, or ${FROM_SOURCE}`;
  let manifest;
  try {
    manifest = require.resolve(`${name}/package.json`);
  } catch (error) {
    if (/** @type {NodeJS.ErrnoException} */ (error).code !== "MODULE_NOT_FOUND") throw error;
    if (lacksGlibc()) fail("Countersign has no package for a Linux without glibc, such as Alpine", FROM_SOURCE);
    fail(`Countersign's package for ${platform} is not installed`, help);
  }
  const found = readManifest(manifest).version;
  if (found !== version) fail(`${name} is version ${found}, and its launcher is ${version}`, help);
  return path.join(path.dirname(manifest), IS_WINDOWS ? "countersign.exe" : "countersign");
}

/**
 * Nothing here runs after `kill -9`. This shell then sees its input close, and ends the program. On Windows, Node's
 * children end with it anyway.
 * @param {number} pid
 * @returns {() => void} Calls it off.
 */
function watchOver(pid) {
  const script = 'trap "" INT TERM HUP QUIT USR1 USR2; read -r _; kill -KILL "$1"';
  const shell = spawn("/bin/sh", ["-c", script, "countersign-watchdog", String(pid)], {
    stdio: ["pipe", "ignore", "ignore"],
  });
  shell.on("error", () => undefined);
  return () => shell.kill("SIGKILL");
}

process.on("uncaughtException", (error) => fail(error.message, `install the packages again, or ${FROM_SOURCE}`));

const file = findProgram();

/** @type {NodeJS.Signals[]} */
const signals = IS_WINDOWS ? ["SIGINT", "SIGBREAK"] : ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2"];
// On Windows the console tells the program itself, and `kill` would end it at once.
for (const signal of signals) process.on(signal, () => IS_WINDOWS || program.kill(signal));

const program = spawn(file, process.argv.slice(2), { stdio: "inherit" });
const callOff = IS_WINDOWS || program.pid === undefined ? undefined : watchOver(program.pid);

program.on("error", (error) => fail(`cannot start ${file}: ${error.message}`, FROM_SOURCE));
program.on("exit", (code, signal) => {
  callOff?.();
  if (signal === null) process.exit(code ?? 1);
  // Node keeps SIGUSR1 for its debugger, and ignores SIGPIPE.
  if (signal !== "SIGUSR1") {
    process.removeAllListeners(signal);
    process.kill(process.pid, signal);
  }
  process.exit(128 + constants.signals[signal]);
});
