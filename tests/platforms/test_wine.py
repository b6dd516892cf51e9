"""The Windows program that PROGRAM names, under wine. `tests/platforms/windows` prepares that."""

import json
import os
import pty
import shutil
import unittest
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from story import PATIENCE, PAYMENT, Agent, Machine, approve

PROGRAM = Path(os.environ["PROGRAM"])
(APPLICATION_DATA,) = Path(os.environ["WINEPREFIX"]).glob("drive_c/users/*/AppData/Roaming")


class UnderWine(Machine):
    def setUp(self) -> None:
        super().setUp()
        self.env = {name: value for name, value in os.environ.items() if name.startswith(("WINE", "PATH", "LANG"))}
        shutil.rmtree(APPLICATION_DATA / "countersign", ignore_errors=True)
        self.gate: list[str | Path] = [PROGRAM, "--config", self.native(self.policy)]

    def native(self, path: Path) -> str:
        return "Z:" + str(path).replace("/", "\\")

    def command_line(self, words: Sequence[str | Path]) -> list[str]:
        return ["wine", *map(str, words)]

    def at_a_terminal(self, *words: str) -> None:
        own_end, terminal = pty.openpty()
        self.addCleanup(os.close, own_end)
        self.addCleanup(os.close, terminal)
        process = self.start([*self.gate, *words], streams=terminal)
        self.assertEqual(process.wait(PATIENCE), 0)

    def bank(self, approval: object, *arguments: str) -> Agent:
        server = {"command": "${countersign}", "args": ["sample-server", *arguments]}
        tools = ["balance", {"name": "transfer", "approval": approval}]
        self.write_policy({"mcp_servers": [{"alias": "bank", "allowed_tools": tools}]}, {"bank": server})
        return Agent(self.start([*self.gate, "serve"]))

    def test_the_main_story(self) -> None:
        command = self.wrap_a_server([PROGRAM], PROGRAM)
        self.hold_kill_restart_approve(command, lambda action: self.at_a_terminal("approve", action["id"], "--yes"))
        written = self.init_said + self.config.read_text() + self.policy.read_text()
        self.assertNotIn("\\?\\", written + self.succeed(*self.gate, "check"))
        self.succeed(*self.gate, "audit", "verify")
        self.undo([PROGRAM])

    def test_a_program_from_npm_is_copied_and_the_copy_replaced_while_it_runs(self) -> None:
        (self.root / "node_modules").mkdir()
        installed = shutil.copy(PROGRAM, self.root / "node_modules")
        command = self.wrap_a_server([installed], PROGRAM)
        self.assertRegex(command[0], r"^C:\\.*\\AppData\\Roaming\\countersign\\bin\\countersign.exe$")
        running = Agent(self.start(command))
        self.assertIn("a copy of this program", self.succeed(installed, *self.gate[1:], "init", "--write"))
        running.kill()
        shutil.rmtree(self.root / "node_modules")
        self.hold_kill_restart_approve(command)

    def test_the_state_folder_and_the_key_are_their_owners(self) -> None:
        # Wine turns an access list into a mode. It gives the group the owner's rights, and always adds those that the
        # folder above passes on.
        self.policy.parent.chmod(0o700)
        state = self.policy.with_name("state")
        state.mkdir()
        state.chmod(0o777)
        self.bank(True).hold("transfer", PAYMENT)
        self.succeed(*self.gate, "backup", self.native(self.root / "backup.db"))
        for path in (state, state / "signing.key", state / "countersign.db", self.root / "backup.db"):
            self.assertEqual(path.stat().st_mode & 0o007, 0, path)

    def test_only_paths_within_the_folder_reach_the_server(self) -> None:
        agent = self.bank({"x-unless": {"args_match": {"memo": {"within": "."}}, "ignore": ["to", "amount"]}})
        project = self.native(self.project)
        for path in (rf"{project}\..\a", rf"{project}\.ENV", rf"{project}\.env::$DATA", r"C:\a", "Z:a", r"\a"):
            agent.hold("transfer", PAYMENT | {"memo": path})
        self.assertIn("5000", agent.call("balance", {}))
        for path in (rf"{project}\a", f"{project}/a".replace("\\", "/").replace("Z:", "z:")):
            self.assertIn("Sent", agent.call("transfer", PAYMENT | {"memo": path}))

    def test_no_command_reaches_a_server_unasked(self) -> None:
        agent = self.bank({"x-unless": {"args_match": {"memo": {"shell": "read_only"}}, "ignore": ["*"]}})
        held = agent.hold("transfer", PAYMENT | {"memo": "ls"})
        self.assertIn("a shell that the gate cannot read", self.succeed(*self.gate, "show", held["id"]))
        self.assertIn("5000", agent.call("balance", {}))

    def test_check_finds_the_state_folder_in_a_mount(self) -> None:
        for folder in (self.native(self.policy.parent), f"Z:{self.policy.parent}"):
            server = {"command": "docker", "args": ["run", "-v", f"{folder}:/inside", "image"]}
            self.write_policy({"mcp_servers": [{"alias": "box", "approval": True}]}, {"box": server})
            code, output, errors = self.attempt(*self.gate, "check", "--offline")
            self.assertEqual(code, 1)
            self.assertIn("the state folder lies inside", output + errors)

    def test_the_editors_path_keeps_its_backslashes(self) -> None:
        agent = self.bank(True)
        held, editor = agent.hold("transfer", PAYMENT), self.home / "editor.cmd"
        for amount, setting in ((7, self.native(editor)), (8, f'"{self.native(editor)}"')):
            editor.write_text(f"@echo {json.dumps(PAYMENT | {'amount': amount})}>%1\n")
            self.env["EDITOR"] = setting
            self.at_a_terminal("edit", held["id"])
            self.assertEqual(
                json.loads(self.succeed(*self.gate, "show", held["id"], "--json"))["arguments"]["amount"], amount
            )

    def hook(self, client: str, tool: str, arguments: dict[str, Any]) -> str:
        """Returns once every holder of the hook's output has closed it, as a client does.

        Wine hands its standard error to every process, so that is not waited for.
        """
        event = {"tool_name": tool, "tool_input": arguments, "cwd": self.native(self.project), "session_id": "s"}
        process = self.start([*self.gate, "hook", client])
        answer, _ = process.communicate(json.dumps(event), timeout=PATIENCE)
        self.assertEqual(process.returncode, 0)
        return answer

    def install_hook(self) -> Path:
        """Returns Claude Code's settings."""
        self.write_policy({"mcp_servers": []}, {})
        self.assertIn("in force in sessions", self.succeed(*self.gate, "init", "--hooks", "claude-code", "--write"))
        self.assertNotIn("a pattern cannot tell", "".join(self.attempt(*self.gate, "check")[1:]))
        settings = APPLICATION_DATA.parent.parent / ".claude/settings.json"
        self.addCleanup(shutil.rmtree, settings.parent, ignore_errors=True)
        return settings

    def test_the_hooks_line_is_for_powershell_and_blocks_in_cmd(self) -> None:
        (handler,) = json.loads(self.install_hook().read_text())["hooks"]["PreToolUse"][0]["hooks"]
        self.assertEqual(handler["shell"], "powershell")
        self.assertEqual(self.attempt("cmd", "/c", *handler["command"].split(" "))[0], 2)

    def test_a_hook_passes_only_what_it_can_read(self) -> None:
        self.install_hook()
        project = f"Z:{self.project}"
        for command in ("ls src | head", f"cd '{self.native(self.project)}' && echo > a"):
            self.assertEqual(self.hook("claude-code", "Bash", {"command": command}), "")
        self.assertEqual(self.hook("claude-code", "Read", {"file_path": self.native(self.project / "a")}), "")
        copy = rf"cp '{project}/a\tasks.json' '{project}'"
        self.assertIn("NOT RUN YET", self.hook("claude-code", "Bash", {"command": copy}))

    def test_a_hook_guards_the_gate_in_the_spellings_of_windows(self) -> None:
        user = self.install_hook().parent.parent.name
        for tool, command in (
            ("PowerShell", f"Get-Content '{self.native(self.policy.with_name('state')).upper()}'"),
            ("PowerShell", r"& 'C:\bin\Countersign.EXE' approve a"),
            ("PowerShell", r"Copy-Item a.exe $env:APPDATA\countersign\bin\countersign.exe"),
            ("PowerShell", r"Remove-Item -Recurse ~\.claude"),
            ("Bash", f"echo > /c/users/{user}/.claude/settings.json"),
        ):
            self.assertIn("DENIED", self.hook("claude-code", tool, {"command": command}), command)

    def test_a_hook_holds_powershell_and_lets_it_through_once_approved(self) -> None:
        settings = self.install_hook()
        # Codex calls its PowerShell `Bash`.
        for client, tool in (("codex", "Bash"), ("claude-code", "PowerShell")):
            answer = self.hook(client, tool, {"command": "ls"})
            self.assertIn("NOT RUN YET", answer)
            (action,) = json.loads(self.succeed(*self.gate, "pending", "--json"))
            approve(action | {"review_url": answer.split("open ")[1]})
            self.assertNotIn("deny", self.hook(client, tool, {"command": "ls"}))
        self.succeed(PROGRAM, "init", "--undo")
        self.assertFalse(settings.exists())


if __name__ == "__main__":
    unittest.main()
