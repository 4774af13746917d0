#!/usr/bin/env python3
"""A private nats-server for tests and benchmarks: on loopback, a free port and a temporary store.

`nats_broker.py COMMAND...` runs the command with such a broker's URL as its last argument.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

HOST = "127.0.0.1"
PATIENCE = 60
SERVER = shutil.which("nats-server", path=os.environ.get("PATH", "") + ":/usr/sbin")


class Broker:
    def __init__(self, *options: str | Path, jetstream: bool = True) -> None:
        self.directory = Path(tempfile.mkdtemp(prefix="polder-nats-"))
        self.store = self.directory / "store"
        self.options = [str(option) for option in options]
        if jetstream:
            self.options += ["--jetstream", "--store_dir", str(self.store)]
        # Bound but not listening: nobody else gets the port while the broker is down.
        self.reservation = socket.socket()
        self.reservation.bind((HOST, 0))
        self.reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.port: int = self.reservation.getsockname()[1]
        self.url = f"nats://{HOST}:{self.port}"
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Broker:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self.reservation.close()
        shutil.rmtree(self.directory)

    def start(self) -> None:
        assert SERVER and not self.process
        log = self.directory / "log"
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [SERVER, "--addr", HOST, "--port", str(self.port), *self.options], stderr=output)
        deadline = time.monotonic() + PATIENCE
        while "Server is ready" not in log.read_text():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"nats-server did not start:\n{log.read_text()}")
            time.sleep(0.005)

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        if self.process:
            self.process.send_signal(how)
            self.process.wait(PATIENCE)
            self.process = None

    def freeze(self) -> None:
        """Leaves its connections open and unanswered, as those of a machine that has vanished."""
        assert self.process
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self) -> None:
        assert self.process
        self.process.send_signal(signal.SIGCONT)

    def ask(self, subject: str, request: object = None) -> Any:
        """Calls JetStream's API without libnats."""
        body = "" if request is None else json.dumps(request)
        with socket.create_connection((HOST, self.port), PATIENCE) as connection:
            connection.sendall(
                'CONNECT {"verbose":false}\r\nSUB answer 1\r\n'
                f"PUB $JS.API.{subject} answer {len(body)}\r\n{body}\r\n".encode())
            with connection.makefile("rb") as lines:
                header = next(line for line in lines if line.startswith(b"MSG "))
                answer = json.loads(lines.read(int(header.split()[-1])))
        if "error" in answer:
            raise RuntimeError(f"{subject}: {answer['error']}")
        return answer


if __name__ == "__main__":
    with Broker() as broker:
        sys.exit(subprocess.run([*sys.argv[1:], broker.url], timeout=PATIENCE).returncode)
