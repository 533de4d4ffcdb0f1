"""The connection to benches/peer.rs."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
PROFILE = os.environ.get("FEEDERSCOPE_PROFILE", "bench")


class Refused(Exception):
    """feederscope answered a request with an error."""


class Ours:
    """A running feederscope, which cargo builds first."""

    def __init__(self) -> None:
        cargo = ["cargo", "bench", "--profile", PROFILE, "--bench", "peer"]
        if subprocess.run([*cargo, "--no-run"], cwd=ROOT, check=False).returncode:
            raise SystemExit("error: benches/peer.rs could not be built")
        self.process = subprocess.Popen(
            [*cargo, "--quiet", "--", "--serve"],
            cwd=ROOT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, command: str, **arguments: object) -> dict[str, Any]:
        """Sends one request, and waits for its answer."""
        assert self.process.stdin and self.process.stdout
        request = json.dumps({"command": command, **arguments})
        print(request, file=self.process.stdin, flush=True)
        line = self.process.stdout.readline()
        if not line:
            raise SystemExit(f"error: benches/peer.rs stopped at {request[:200]}")
        reply: dict[str, Any] = json.loads(line)
        if "error" in reply:
            raise Refused(reply["error"])
        return reply

    def close(self) -> None:
        """Ends its input, on which it exits."""
        self.process.communicate()
