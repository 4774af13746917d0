#!/usr/bin/env python3
"""No example spins once it is cancelled. tests/harness/cancel_all.c does the cancelling."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "harness"))
import script_tests


class Cancelled(script_tests.InScratch):
    def does_not_spin(self, name: str, *arguments: str) -> None:
        program = Path(os.environ["EXAMPLES"], name)
        if not program.exists():
            self.skipTest(f"{name} was not built")
        ran = subprocess.run(
            [program, *arguments],
            env={**os.environ, "no_proxy": "*", "LD_PRELOAD": os.environ["CANCEL_ALL"]},
            cwd=self.dir,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=60,
        )
        self.assertIn("cancel_all: in effect", ran.stderr)
        self.assertNotIn("spins", ran.stderr)
        self.assertNotIn(-ran.returncode, (signal.SIGSEGV, signal.SIGBUS), ran.stderr)

    def test_fetch(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as silent:
            self.does_not_spin("fetch", f"http://127.0.0.1:{silent.getsockname()[1]}/")

    def test_ingest(self) -> None:
        if not shutil.which("openssl"):
            self.skipTest("no openssl")
        request = "req -x509 -newkey ed25519 -nodes -subj /CN=localhost -out cert -keyout key"
        subprocess.run(["openssl", *request.split()], cwd=self.dir, check=True, capture_output=True)
        self.does_not_spin("ingest", "127.0.0.1:0", "cert", "key", "rows.db")

    def test_http_server(self) -> None:
        self.does_not_spin("http_server", "0")

    def test_orders(self) -> None:
        self.does_not_spin("orders")

    def test_squeeze(self) -> None:
        self.does_not_spin("squeeze", str(self.file("input", b"words " * 1000)))

    def test_wordfreq(self) -> None:
        self.does_not_spin("wordfreq", str(self.file("input", b"words " * 1000)))


if __name__ == "__main__":
    script_tests.main()
