#!/usr/bin/env python3
"""Runs examples/fetch.c, which FETCH names, against a server that the test plays on loopback."""

import os
import signal
import socket
import subprocess
import sys
import unittest
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "harness"))
from script_tests import main

PATIENCE = 60
COUNT = 200
HANDFUL = 8


def head(size: int, status: int = 200) -> bytes:
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\nConnection: close\r\n\r\n" % (status, size)


class Fetch(unittest.TestCase):
    def setUp(self) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=COUNT)
        self.listener.settimeout(PATIENCE)
        self.addCleanup(self.listener.close)

    def url(self, number: int) -> str:
        return f"http://127.0.0.1:{self.listener.getsockname()[1]}/{number}"

    def start(self, count: int, *more_urls: str) -> dict[int, socket.socket]:
        """Returns the connection for each URL, once all `count` requests are open at once."""
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        self.fetch = subprocess.Popen(
            [os.environ["FETCH"], *map(self.url, range(count)), *more_urls],
            env=environment | {"POLDER_WORKERS": "2"},
            stdout=subprocess.PIPE,
            text=True,
        )
        self.addCleanup(self.fetch.__exit__, None, None, None)
        self.addCleanup(self.fetch.kill)
        connections = {}
        for _ in range(count):
            connection, _ = self.listener.accept()
            self.addCleanup(connection.close)
            connection.settimeout(PATIENCE)
            with connection.makefile("rb") as request:
                connections[int(request.readline().split()[1][1:])] = connection
                while request.readline().strip():
                    pass
        return connections

    def finish(self, status: int) -> list[str]:
        assert self.fetch.stdout
        self.assertEqual(self.fetch.wait(PATIENCE), status)
        return self.fetch.stdout.read().splitlines()

    def test_200_transfers_at_once_need_a_handful_of_threads(self) -> None:
        connections = self.start(COUNT)
        self.assertLessEqual(len(os.listdir(f"/proc/{self.fetch.pid}/task")), HANDFUL)
        for number, connection in connections.items():
            connection.sendall(head(number * 1000) + bytes(number * 1000))
        expected = [f"200 {number * 1000} {self.url(number)}" for number in range(COUNT)]
        self.assertCountEqual(self.finish(0), expected)

    def test_signal_cancels_the_transfers_that_wait(self) -> None:
        rest = self.start(COUNT)
        rest.pop(0).sendall(head(0))
        assert self.fetch.stdout
        self.assertEqual(self.fetch.stdout.readline(), f"200 0 {self.url(0)}\n")
        self.fetch.send_signal(signal.SIGINT)
        self.assertEqual(self.finish(1), [f"failed {self.url(n)}: cancelled" for n in sorted(rest)])

    def test_signal_cancels_a_transfer_that_keeps_receiving(self) -> None:
        connection = self.start(1)[0]
        connection.sendall(head(1 << 60) + bytes(1 << 20))
        self.fetch.terminate()
        with suppress(ConnectionError):
            for _ in range(10000):
                connection.sendall(bytes(1 << 20))
            self.fail("it went on for 10 GiB")
        self.assertEqual(self.finish(1), [f"failed {self.url(0)}: cancelled"])

    def test_failure_of_one_url_leaves_the_others(self) -> None:
        malformed = "http://127.0.0.1:port/"
        connections = self.start(3, malformed)
        connections[0].sendall(head(2) + b"ok")
        connections[1].sendall(head(0, 404))
        connections[2].sendall(head(100) + b"cut")
        connections[2].close()
        outcomes = [line.partition(": ")[0] for line in self.finish(1)]
        answered = [f"200 2 {self.url(0)}", f"404 0 {self.url(1)}"]
        self.assertCountEqual(outcomes, [*answered, f"failed {self.url(2)}", f"failed {malformed}"])


if __name__ == "__main__":
    main()
