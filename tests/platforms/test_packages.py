"""Installs the packages in the folder PACKAGES as a user would. BUILT names programs that `cargo install` made."""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import unittest
from pathlib import Path

from story import PATIENCE, PAYMENT, Agent, Machine, eventually

PACKAGES = Path(os.environ["PACKAGES"]).resolve()
IS_WINDOWS = sys.platform == "win32"
PROGRAM = "countersign.exe" if IS_WINDOWS else "countersign"


def package(pattern: str) -> Path:
    (found,) = PACKAGES.glob(pattern)
    return found


WHEEL, LAUNCHER, FOR_PLATFORM = package("*.whl"), package("countersign-[0-9]*.tgz"), package("countersign-[a-z]*.tgz")
ARCHIVE = package("*.sha256").with_suffix("")


class WithoutRust(Machine):
    def setUp(self) -> None:
        super().setUp()
        folders = self.env["PATH"].split(os.pathsep)
        self.env["PATH"] = os.pathsep.join(folder for folder in folders if not shutil.which("cargo", path=folder))

    def unpacked(self) -> Path:
        shutil.unpack_archive(ARCHIVE, self.root / "unpacked")
        (program,) = self.root.glob(f"unpacked/*/{PROGRAM}")
        return program

    def npm_install(self, *packages: Path) -> Path:
        prefix = self.root / "npm"
        self.succeed("npm", "install", "--global", "--offline", "--prefix", prefix, *packages)
        return prefix / ("countersign.cmd" if IS_WINDOWS else "bin/countersign")


class Installing(WithoutRust):
    def outlasts(self, gate: list[str | Path], *folders: Path) -> None:
        """The command that `init` writes is the program itself, and works once these folders are gone."""
        command = self.wrap_a_server(gate, self.unpacked())
        for folder in folders:
            shutil.rmtree(folder)
        self.assertFalse(Path(command[0]).read_bytes().startswith(b"#!"))
        self.env["PATH"] = os.defpath
        self.hold_kill_restart_approve(command)
        self.undo(command[:1])

    def test_the_wheel_with_pip(self) -> None:
        environment = self.root / "venv"
        scripts = environment / ("Scripts" if IS_WINDOWS else "bin")
        self.succeed(sys.executable, "-m", "venv", environment)
        self.succeed(scripts / "pip", "install", "--no-index", WHEEL)
        self.outlasts([scripts / PROGRAM], environment)

    @unittest.skipUnless(shutil.which("uvx"), "needs uv")
    def test_the_wheel_with_uvx(self) -> None:
        self.env |= {"UV_CACHE_DIR": str(self.root / "cache"), "UV_PYTHON": sys.executable}
        self.outlasts(["uvx", "--offline", "--from", WHEEL, "countersign"], self.root / "cache")

    @unittest.skipUnless(shutil.which("uv"), "needs uv")
    def test_the_wheel_as_a_tool_of_uv_is_started_by_the_link_that_an_upgrade_renews(self) -> None:
        self.env |= {"UV_TOOL_BIN_DIR": str(self.root / "bin"), "UV_PYTHON": sys.executable}
        self.env["PATH"] += os.pathsep + str(self.root / "bin")
        self.succeed("uv", "tool", "install", "--offline", WHEEL)
        command = self.wrap_a_server(["countersign"], self.unpacked())
        self.assertEqual(Path(command[0]), self.root / "bin" / PROGRAM)
        self.succeed("uv", "tool", "install", "--offline", "--reinstall", WHEEL)
        self.hold_kill_restart_approve(command)

    def test_the_npm_packages_installed(self) -> None:
        self.outlasts([self.npm_install(LAUNCHER, FOR_PLATFORM)], self.root / "npm")

    def test_the_npm_packages_with_npx(self) -> None:
        self.env["npm_config_cache"] = str(self.root / "cache")
        npx: list[str | Path] = ["npx", "--offline", "--yes", "-p", LAUNCHER, "-p", FOR_PLATFORM, "countersign"]
        self.outlasts(npx, self.root / "cache")

    def test_the_archive(self) -> None:
        checksum = f"{hashlib.sha256(ARCHIVE.read_bytes()).hexdigest()}  {ARCHIVE.name}\n"
        self.assertEqual(package("*.sha256").read_text(), checksum)
        program = self.unpacked()
        command = self.wrap_a_server([program], program)
        shutil.rmtree(program.parent)
        self.hold_kill_restart_approve(command)

    @unittest.skipUnless(os.environ.get("BUILT"), "BUILT names no program")
    def test_what_cargo_installed(self) -> None:
        for program in map(Path, os.environ["BUILT"].split(os.pathsep)):
            with self.subTest(program):
                command = self.wrap_a_server([program], program)
                self.assertEqual(Path(command[0]), program)
                self.hold_kill_restart_approve(command)
                self.undo([program])
                shutil.rmtree(self.policy.with_name("state"))

    def test_no_npm_package_has_a_script_or_needs_another(self) -> None:
        for packed in (LAUNCHER, FOR_PLATFORM):
            with tarfile.open(packed) as archive:
                manifest = archive.extractfile("package/package.json")
                assert manifest
                self.assertFalse({"scripts", "dependencies"} & json.load(manifest).keys())


@unittest.skipIf(IS_WINDOWS, "needs signals")
class Launcher(WithoutRust):
    def setUp(self) -> None:
        super().setUp()
        self.launcher = self.npm_install(LAUNCHER, FOR_PLATFORM)
        (self.program,) = self.root.glob("npm/lib/node_modules/countersign-*/countersign")

    def serving(self, *options: str) -> list[str | Path]:
        server = {"command": "${countersign}", "args": ["sample-server"]}
        tools = ["balance", {"name": "transfer", "approval": True}]
        self.write_policy({"mcp_servers": [{"alias": "bank", "allowed_tools": tools}]}, {"bank": server})
        return [self.launcher, "--config", self.policy, "serve", *options]

    def stand_in(self, script: str) -> None:
        self.program.write_text(f"#!/bin/sh\n{script}\n")

    def test_a_call_is_held_and_released_through_it(self) -> None:
        self.hold_kill_restart_approve(self.serving())

    def test_arguments_streams_and_the_exit_code_pass(self) -> None:
        self.stand_in('cat; printf "[%s]" "$@" >&2; exit 7')
        given = "é\n" * 100_000
        self.assertEqual(self.attempt(self.launcher, "a b", "", "$x", given=given), (7, given, "[a b][][$x]"))

    def test_each_signal_is_passed_on(self) -> None:
        for name in ("INT", "TERM", "HUP", "QUIT", "USR1", "USR2"):
            self.stand_in(f"trap 'exit 9' {name}; echo ready; while :; do sleep 0.05; done")
            process = self.start([self.launcher])
            assert process.stdout
            with process.stdout as output:
                output.readline()
                process.send_signal(signal.Signals[f"SIG{name}"])
                self.assertEqual(process.wait(PATIENCE), 9, name)

    def test_it_ends_by_the_signal_that_ended_the_program(self) -> None:
        for name in ("INT", "TERM", "KILL"):
            self.stand_in(f"kill -{name} $$")
            self.assertEqual(self.attempt(self.launcher)[0], -signal.Signals[f"SIG{name}"])

    def test_killed_it_leaves_no_process_behind(self) -> None:
        # Over HTTP the gate does not watch its input.
        process = self.start(self.serving("--http"), errors=subprocess.PIPE)
        eventually("the gate to listen", lambda: list(self.policy.parent.glob("state/*/*.address")))
        process.kill()
        process.communicate(timeout=PATIENCE)
        eventually("the processes to end", lambda: str(self.root) not in self.succeed("ps", "-Aww", "-o", "args"))

    def test_ctrl_c_ends_the_gate_in_good_order(self) -> None:
        agent = Agent(self.start(self.serving()))
        agent.hold("transfer", PAYMENT)
        os.killpg(agent.process.pid, signal.SIGINT)
        self.assertEqual(agent.process.wait(PATIENCE), 0)

    def assert_refused(self, cause: str, *node_options: str | Path) -> None:
        code, output, errors = self.attempt("node", *node_options, self.launcher, "--version")
        self.assertEqual((code, output), (2, ""))
        self.assertIn(cause, errors)
        self.assertIn("cargo install --locked", errors)

    def test_a_platform_with_no_package_is_told_the_source_route(self) -> None:
        pretence = self.root / "pretence.cjs"
        pretence.write_text('Object.defineProperty(process, "platform", { value: "freebsd" });')
        self.assert_refused("has no package for freebsd-", "--require", pretence)
        shutil.rmtree(self.program.parent)
        pretence.write_text("process.report.getReport = () => ({ header: {} });")
        self.assert_refused("has no package for a Linux without glibc", "--require", pretence)

    def test_a_package_that_is_missing_broken_or_of_another_version_is_named(self) -> None:
        self.program.unlink()
        self.assert_refused(f"cannot start {self.program}")
        self.program.with_name("package.json").write_text('{ "version": "0.0.1" }')
        self.assert_refused("is version 0.0.1")
        self.program.with_name("package.json").write_text("{")
        self.assert_refused("package.json")
        shutil.rmtree(self.program.parent)
        self.assert_refused("is not installed")


if __name__ == "__main__":
    unittest.main()
