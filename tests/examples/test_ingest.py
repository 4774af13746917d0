#!/usr/bin/env python3
"""Runs examples/ingest.c, which INGEST names, on loopback. Most clients are `openssl s_client`."""

import itertools
import json
import os
import signal
import socket
import sqlite3
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO
from unittest import mock

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "harness"))
from script_tests import InScratch, main

PATIENCE = 60
MAX_LINE = 65536
SHUTTING_DOWN = "closing: shutting down"


def event(number: int, source: str = "test") -> bytes:
    return json.dumps({"source": source, "n": number}).encode() + b"\n"


def event_of_size(size: int) -> bytes:
    return b'{"m":"' + b"x" * (size - 8) + b'"}'


def last_ack(replies: list[str]) -> int:
    return max((int(reply[4:]) for reply in replies if reply.startswith("ack ")), default=0)


def without_acks(replies: list[str]) -> list[str]:
    return [reply for reply in replies if not reply.startswith("ack ")]


def make_identity(certificate: Path, key: Path) -> None:
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    names = "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    files = ["-out", str(certificate), "-keyout", str(key)]
    subprocess.run(command.split() + names.split() + files, check=True, capture_output=True)


class SClient:
    """An `openssl s_client` that sends `chunks`, and stays until the server ends the connection."""

    def __init__(self, port: int, certificate: Path, chunks: Iterable[bytes], *more: str) -> None:
        options = f"-quiet -verify_return_error -connect 127.0.0.1:{port}".split()
        self.process = subprocess.Popen(
            ["openssl", "s_client", *options, "-CAfile", certificate, *more],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.replies: list[str] = []
        self.watchdog = threading.Timer(2 * PATIENCE, self.process.kill)
        self.watchdog.start()
        self.sender = threading.Thread(target=self.send, args=[chunks])
        self.sender.start()

    def send(self, chunks: Iterable[bytes]) -> None:
        assert self.process.stdin
        with suppress(BrokenPipeError), self.process.stdin as pipe:
            pipe.writelines(chunks)

    def read_until_ack(self, number: float) -> list[str]:
        """Returns all replies so far, once that line is acknowledged or the connection ends."""
        assert self.process.stdout
        while last_ack(self.replies[-1:]) < number:
            reply = self.process.stdout.readline()
            if not reply.endswith(b"\n"):
                break
            self.replies.append(reply.decode("ascii").removesuffix("\n"))
        return self.replies

    def read_all(self) -> list[str]:
        return self.read_until_ack(float("inf"))

    def close(self) -> None:
        assert self.process.stdout
        self.watchdog.cancel()
        self.process.kill()
        self.process.wait()
        self.sender.join()
        self.process.stdout.close()


class Ingest(InScratch):
    certificate: Path
    key: Path

    @classmethod
    def setUpClass(cls) -> None:
        directory = tempfile.TemporaryDirectory()
        cls.addClassCleanup(directory.cleanup)
        cls.certificate, cls.key = Path(directory.name, "cert.pem"), Path(directory.name, "key.pem")
        make_identity(cls.certificate, cls.key)

    def setUp(self) -> None:
        super().setUp()
        self.database = self.dir / "events.db"
        self.start()
        self.addCleanup(self.stop)

    def start(self, errors: IO[str] | None = None) -> None:
        self.server = subprocess.Popen(
            [os.environ["INGEST"], "127.0.0.1:0", self.certificate, self.key, self.database],
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        )
        self.terminated = False
        assert self.server.stdout
        with self.server.stdout as output:
            self.port = int(output.readline().removeprefix("listening on 127.0.0.1:"))

    def terminate(self) -> None:
        if not self.terminated:
            self.server.terminate()
        self.terminated = True

    def stop(self) -> None:
        self.terminate()
        try:
            self.assertEqual(self.server.wait(PATIENCE), 0)
        finally:
            self.server.kill()

    def s_client(self, chunks: Iterable[bytes], *options: str) -> SClient:
        client = SClient(self.port, self.certificate, chunks, *options)
        self.addCleanup(client.close)
        return client

    def connect(self) -> ssl.SSLSocket:
        """A client for what s_client cannot do: send on cue, and read after it has ended."""
        plain = socket.create_connection(("127.0.0.1", self.port), timeout=PATIENCE)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        context = ssl.create_default_context(cafile=self.certificate)
        client = context.wrap_socket(plain, server_hostname="127.0.0.1")
        self.addCleanup(client.close)
        return client

    def rest_of(self, client: ssl.SSLSocket) -> list[str]:
        with client, client.makefile("r") as replies:
            return replies.read().splitlines()

    def query(self, sql: str, *values: str) -> list[object]:
        with closing(sqlite3.connect(self.database, PATIENCE, isolation_level=None)) as database:
            return [row[0] for row in database.execute(sql, values)]

    def bodies(self) -> list[object]:
        return self.query("SELECT CAST(body AS BLOB) FROM events ORDER BY id")

    def numbers_from(self, source: str) -> list[object]:
        return self.query(
            "SELECT json_extract(body, '$.n') FROM events JOIN sources ON source = sources.id"
            " WHERE name = ? ORDER BY events.id",
            source,
        )

    def flood(self, source: str) -> SClient:
        def events() -> Iterator[bytes]:
            return (event(number, source) for number in itertools.count(1))

        return self.s_client(events())

    def test_acknowledged_lines_are_in_the_database_in_order(self) -> None:
        versions = ["-tls1_2", "-tls1_3"] * 3
        clients = [
            self.s_client([event(n, str(i)) for n in range(1, 2501)], version)
            for i, version in enumerate(versions)
        ]
        for i, client in enumerate(clients):
            replies = client.read_until_ack(2500)
            self.assertEqual((without_acks(replies), replies[-1]), ([], "ack 2500"))
            self.assertEqual(self.numbers_from(str(i)), list(range(1, 2501)))

    def test_bad_line_is_refused_with_its_number_and_the_rest_go_on(self) -> None:
        bad = {
            b'{"cut": ': "bad JSON at column",
            b'{"a": \x1b\r}': "bad JSON at column",
            b"[1]": "not a JSON object",
            b'{"source": 7}': '"source" must be a string',
            b'{"source": "a\\u0000b"}': '"source" must be a string',
            b'{"source": "a", "source": "b"}': "duplicate",
            b'{"m": "caf\xe9"}': "not UTF-8",
            "{}".encode("utf-16"): "not UTF-16",
            b"{}\r{}": "LF or CRLF",
            b"[" * 60000: "depth",
            event_of_size(MAX_LINE + 1): "longer than 65536 bytes",
            b" " * (3 << 20) + b"{}": "longer than 65536 bytes",
        }
        client = self.s_client(line + b"\n" + event(n) for n, line in enumerate(bad))
        refusals = without_acks(client.read_until_ack(2 * len(bad)))
        self.assertEqual(len(refusals), len(bad))
        for n, (refusal, reason) in enumerate(zip(refusals, bad.values())):
            self.assertRegex(refusal, f"^refused {2 * n + 1}: [ -~]*{reason}[ -~]*$")
        self.assertEqual(self.bodies(), [event(n).strip() for n in range(len(bad))])

    def test_untidy_lines_are_stored_as_they_were_meant(self) -> None:
        good = [b'{"n":123456789012345678901234567890}', '{"é":"\\u0000"}'.encode(), b"{}"]
        good += [event_of_size(MAX_LINE), b'{"source":null}']
        client = self.connect()
        client.sendall(b"\xef\xbb\xbf%b\r\n\r\n \t%b \n\xef\xbb\xbf%b\n%b\r\n \n%b" % tuple(good))
        socket.socket.shutdown(client, socket.SHUT_WR)
        replies = self.rest_of(client)
        self.assertEqual((without_acks(replies), last_ack(replies)), ([], 7))
        self.assertEqual(self.bodies(), good)

    def test_half_a_line_waits_for_the_next_batch(self) -> None:
        client = self.connect()
        client.sendall(event(1) + event(2)[:9])
        self.assertEqual(client.recv(100), b"ack 1\n")
        client.sendall(event(2)[9:])
        self.assertEqual(client.recv(100), b"ack 2\n")
        self.assertEqual(self.numbers_from("test"), [1, 2])

    def test_failed_commit_is_not_acknowledged_and_leaves_no_stale_source(self) -> None:
        self.query(
            "CREATE TRIGGER refuse BEFORE INSERT ON events WHEN json_extract(new.body, '$.n') = 2"
            " BEGIN SELECT RAISE(ABORT, 'no'); END"
        )
        client = self.connect()
        client.sendall(event(1, "lost") + event(2, "lost"))
        self.assertEqual(self.rest_of(client), ["closing: constraint failed"])
        self.assertEqual(self.bodies(), [])
        self.s_client([event(3, "other"), event(4, "lost")]).read_until_ack(2)
        self.assertEqual((self.numbers_from("other"), self.numbers_from("lost")), ([3], [4]))

    def test_sources_keep_their_ids_when_the_cache_overflows(self) -> None:
        names = [f"{n:04}" * 1000 for n in range(600)] * 2
        self.s_client(event(0, name) for name in names).read_until_ack(len(names))
        joined = "SELECT name FROM events JOIN sources ON source = sources.id ORDER BY events.id"
        self.assertTrue(self.query(joined) == names)

    def test_client_without_tls_or_one_that_vanishes_harms_no_other(self) -> None:
        with socket.create_connection(("127.0.0.1", self.port), timeout=PATIENCE) as plain:
            plain.sendall(event(1, "plain"))
            with suppress(ConnectionResetError):
                self.assertNotIn(b"ack", plain.recv(100))
        with self.connect() as vanishing:
            vanishing.sendall(b"bad\n" * 5000)
        self.assertEqual(self.s_client([event(1)]).read_until_ack(1), ["ack 1"])
        self.assertEqual(self.bodies(), [event(1).strip()])

    def test_no_more_parsers_run_than_there_are_workers(self) -> None:
        self.stop()
        # A shell's background job ignores the signal, and the server would inherit that.
        signal.signal(signal.SIGQUIT, signal.SIG_DFL)
        log = self.dir / "log"
        with log.open("w") as errors, mock.patch.dict(os.environ, POLDER_WORKERS="3"):
            self.start(errors)
        # The store, held up by our lock, and its queue take 64 batches each. Then parsers pile up.
        clients = [self.connect() for _ in range(140)]
        with closing(sqlite3.connect(self.database, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            for client in clients:
                client.sendall(event(1))
            deadline = time.monotonic() + PATIENCE
            signs = ['\n3 goroutines "parse": each waits', "for room in a group"]
            while not all(sign in log.read_text() for sign in signs):
                self.assertLess(time.monotonic(), deadline, log.read_text()[-2000:])
                self.server.send_signal(signal.SIGQUIT)
                time.sleep(0.05)

    def test_sigterm_commits_and_acknowledges_the_lines_that_have_arrived(self) -> None:
        silent = socket.create_connection(("127.0.0.1", self.port))
        self.addCleanup(silent.close)
        idle, busy = self.s_client([event(1, "idle")]), self.connect()
        idle.read_until_ack(1)
        busy.sendall(event(1))
        self.assertEqual(busy.recv(100), b"ack 1\n")
        self.server.send_signal(signal.SIGSTOP)
        os.waitpid(self.server.pid, os.WUNTRACED)
        busy.sendall(b"".join(map(event, range(2, 301))) + b'{"half": ')
        self.terminate()
        self.server.send_signal(signal.SIGCONT)
        replies = self.rest_of(busy)
        self.assertEqual((without_acks(replies), last_ack(replies)), ([SHUTTING_DOWN], 300))
        self.assertEqual(idle.read_all(), ["ack 1", SHUTTING_DOWN])
        self.stop()
        self.assertEqual(self.numbers_from("test"), list(range(1, 301)))

    def test_sigterm_ends_a_flood_with_exactly_the_acknowledged_rows(self) -> None:
        client = self.flood("flood")
        client.read_until_ack(2000)
        self.terminate()
        replies = client.read_all()
        self.stop()
        self.assertEqual(without_acks(replies), [SHUTTING_DOWN])
        self.assertTrue(self.numbers_from("flood") == list(range(1, last_ack(replies) + 1)))

    def test_kill_under_load_loses_no_acknowledged_row(self) -> None:
        acknowledged: dict[str, int] = {}
        for life in range(3):
            clients = {name: self.flood(name) for name in (f"{life}.{i}" for i in range(4))}
            for client in clients.values():
                client.read_until_ack(1000 * (life + 1))
            self.server.kill()
            self.assertEqual(self.server.wait(), -signal.SIGKILL)
            acknowledged |= {name: last_ack(client.read_all()) for name, client in clients.items()}
            self.start()
        self.assertEqual(self.query("PRAGMA integrity_check"), ["ok"])
        for name, count in acknowledged.items():
            self.assertGreaterEqual(count, 1000)
            self.assertTrue(self.numbers_from(name)[:count] == list(range(1, count + 1)), name)

    def test_bad_argument_is_named(self) -> None:
        junk, other_key = self.file("junk", b"junk" * 100), self.dir / "other.pem"
        make_identity(self.dir / "unused.pem", other_key)
        good = ["127.0.0.1:0", self.certificate, self.key, self.dir / "other.db"]
        for place, bad in [
            (0, f"127.0.0.1:{self.port}"),
            (0, "no-port"),
            (1, self.dir / "missing"),
            (2, other_key),
            (3, junk),
            (3, ":memory:"),
        ]:
            command = map(str, [os.environ["INGEST"], *good[:place], bad, *good[place + 1 :]])
            ran = subprocess.run(list(command), capture_output=True, text=True, timeout=PATIENCE)
            self.assertEqual(ran.returncode, 1)
            self.assertIn(str(bad), ran.stderr)


if __name__ == "__main__":
    main()
