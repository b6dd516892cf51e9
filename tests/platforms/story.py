"""The main story, for a program that was installed in any way, on any system."""

import json
import os
import queue
import shutil
import signal
import subprocess
import tempfile
import threading
import time
import unittest
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

Object = dict[str, Any]

PATIENCE = 120
TOKEN = "a-token-for-the-reviewer"
PAYMENT = {"to": "ACME", "amount": 500}


def eventually(what: str, is_so: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not is_so():
        if time.monotonic() > deadline:
            raise AssertionError(f"waited in vain for {what}")
        time.sleep(0.05)


class Agent:
    """An MCP client on a process's standard streams."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.process, self.last_id = process, 0
        self.lines: queue.Queue[str] = queue.Queue()
        threading.Thread(target=self.read, daemon=True).start()
        client = {"name": "story", "version": "1"}
        self.request("initialize", {"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": client})
        self.send({"method": "notifications/initialized"})

    def read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            for line in output:
                self.lines.put(line)
        self.lines.put("")

    def send(self, message: Object) -> None:
        print(json.dumps({"jsonrpc": "2.0"} | message), file=self.process.stdin, flush=True)

    def request(self, method: str, params: Object) -> Object:
        self.last_id += 1
        self.send({"id": self.last_id, "method": method, "params": params})
        while line := self.lines.get(timeout=PATIENCE):
            if (message := json.loads(line)).get("id") == self.last_id:
                assert "result" in message, message
                return dict(message["result"])
        raise AssertionError("the gate has ended")

    def call(self, tool: str, arguments: Object) -> str:
        return str(self.request("tools/call", {"name": tool, "arguments": arguments})["content"][0]["text"])

    def hold(self, tool: str, arguments: Object) -> Object:
        result = self.request("tools/call", {"name": tool, "arguments": arguments})
        action = result.get("_meta", {}).get("countersign/action", {})
        assert action.get("status") == "awaiting_approval", result
        return dict(action)

    def kill(self) -> None:
        """Returns once no process holds the gate's output any more."""
        self.process.kill()
        self.process.wait()
        while self.lines.get(timeout=PATIENCE):
            pass


def approve(action: Object) -> None:
    base = action["review_url"].split("/r/")[0]
    request = urllib.request.Request(
        f"{base}/api/v1/approvals/{action['id']}/respond",
        json.dumps({"status": "approved"}).encode(),
        {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"},
    )
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE).close()


class Machine(unittest.TestCase):
    """A scratch home and a project, outside the checkout."""

    def setUp(self) -> None:
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))).resolve()
        self.home, self.project = self.root / "a home", self.root / "a project"
        self.home.mkdir()
        self.project.mkdir()
        of_windows = ("SYSTEMROOT", "COMSPEC", "PATHEXT", "TEMP", "TMP")
        self.env = {name: os.environ[name] for name in ("PATH", *of_windows) if name in os.environ}
        self.env |= dict.fromkeys(("HOME", "USERPROFILE", "APPDATA", "LOCALAPPDATA"), str(self.home))
        self.policy = self.root / "policy/proxy.agf.yaml"
        self.policy.parent.mkdir()

    def native(self, path: Path) -> str:
        """A path as the program's system writes it."""
        return str(path)

    def command_line(self, words: Sequence[str | Path]) -> list[str]:
        program = shutil.which(words[0], path=self.env["PATH"])
        assert program, f"{words[0]} is missing"
        return [program, *map(str, words[1:])]

    def start(
        self, words: Sequence[str | Path], streams: int = subprocess.PIPE, errors: int | None = None
    ) -> subprocess.Popen[str]:
        """In a process group of its own, as a shell would start it."""
        process = subprocess.Popen(
            self.command_line(words),
            cwd=self.project,
            env=self.env,
            encoding="utf-8",
            stdin=streams,
            stdout=streams,
            stderr=errors,
            start_new_session=True,
        )
        self.addCleanup(self.end, process)
        return process

    def end(self, process: subprocess.Popen[str]) -> None:
        process.kill()
        process.wait()
        if process.stdin:
            process.stdin.close()

    def attempt(self, *words: str | Path, given: str = "") -> tuple[int, str, str]:
        process = self.start(words, errors=subprocess.PIPE)
        output, errors = process.communicate(given, timeout=PATIENCE)
        return process.returncode, output, errors

    def succeed(self, *words: str | Path, given: str = "") -> str:
        code, output, errors = self.attempt(*words, given=given)
        self.assertEqual(code, 0, output + errors)
        return output

    def write_policy(self, action_space: Object, servers: Object) -> None:
        settings = {"user": "alice", "reviewers": [{"name": "alice", "token": TOKEN}], "state_dir": "state"}
        sections = {"action_space": action_space, "x-countersign": settings | {"servers": servers}}
        lines = ["metadata: { id: story }"]
        for section, fields in sections.items():
            lines += [f"{section}:", *(f"  {key}: {json.dumps(value)}" for key, value in fields.items())]
        self.policy.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def wrap_a_server(self, gate: Sequence[str | Path], program: Path) -> list[str]:
        """Runs `init`, and returns the command that it wrote. A copy of `program` is the server."""
        bank = Path(shutil.copy(program, self.root / f"bank{program.suffix}"))
        self.config = self.project / ".mcp.json"
        self.unwrapped = json.dumps({"mcpServers": {"bank": {"command": self.native(bank), "args": ["sample-server"]}}})
        self.config.write_text(self.unwrapped, encoding="utf-8")
        self.write_policy({"mcp_servers": []}, {})
        self.init_said = self.succeed(*gate, "--config", self.native(self.policy), "init", "--write")
        entry = json.loads(self.config.read_text(encoding="utf-8"))["mcpServers"]["bank"]
        return [entry["command"], *entry["args"]]

    def hold_kill_restart_approve(
        self, command: Sequence[str | Path], decide: Callable[[Object], None] = approve
    ) -> None:
        """The server's balance shows what it has received."""
        agent = Agent(self.start(command))
        held = agent.hold("transfer", PAYMENT)
        self.assertIn("5000", agent.call("balance", {}))
        agent.kill()

        agent = Agent(self.start(command))
        joined = agent.hold("transfer", PAYMENT)
        self.assertEqual(joined["id"], held["id"])
        self.assertIn("5000", agent.call("balance", {}))
        decide(joined)
        self.assertIn("Sent 500 to ACME", agent.call("await_action", {"action_id": held["id"]}))
        self.assertIn("4500", agent.call("balance", {}))
        agent.kill()

        # This is a new server, with a new balance.
        agent = Agent(self.start(command))
        self.assertIn("Sent 500 to ACME", agent.call("await_action", {"action_id": held["id"]}))
        self.assertIn("5000", agent.call("balance", {}))
        agent.process.send_signal(signal.SIGTERM)
        agent.process.wait(PATIENCE)

    def undo(self, gate: Sequence[str | Path]) -> None:
        self.succeed(*gate, "init", "--undo")
        self.assertEqual(self.config.read_text(encoding="utf-8"), self.unwrapped)
