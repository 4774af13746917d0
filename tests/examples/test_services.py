#!/usr/bin/env python3
"""Runs the network examples on loopback. The environment names the server: HTTP_SERVER.

SOAK_SECONDS sets how long wrk overwrites keys while the server's memory is watched.
"""

import os
import re
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "harness"))
from script_tests import InScratch, main

PATIENCE = 60
GREETING = b"Hello from Polder\n"
CHUNKED = "Transfer-Encoding: chunked\r\n"
OVERWRITE = """
request = function()
    local path = "/kv/" .. math.random(1000)
    if math.random(4) == 1 then return wrk.format("GET", path) end
    return wrk.format("PUT", path, nil, string.rep("x", math.random(2000)))
end
"""


class Reply(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes


def request(method: str, target: str, body: bytes | None = None, headers: str = "") -> bytes:
    if body is not None:
        headers += f"Content-Length: {len(body)}\r\n"
    return f"{method} {target} HTTP/1.1\r\nHost: test\r\n{headers}\r\n".encode() + (body or b"")


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb", 512)

    def close(self) -> None:
        self.input.close()
        self.socket.close()

    def reply(self, has_body: bool = True) -> Reply:
        version, status, _ = self.input.readline().decode().split(" ", 2)
        assert version == "HTTP/1.1"
        headers = {}
        while line := self.input.readline().decode().rstrip():
            name, value = line.split(": ", 1)
            headers[name] = value
        size = int(headers.get("Content-Length", 0)) if has_body else 0
        return Reply(int(status), headers, self.input.read(size))

    def ask(self, message: bytes) -> Reply:
        self.socket.sendall(message)
        return self.reply(has_body=not message.startswith(b"HEAD"))

    def is_at_end(self) -> bool:
        return not self.input.read()


class Services(InScratch):
    def start(self, *command: str | Path) -> subprocess.Popen[str]:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.addCleanup(process.communicate)
        self.addCleanup(process.kill)
        return process

    def first_line(self, process: subprocess.Popen[str]) -> str:
        assert process.stdout
        return process.stdout.readline()

    def finish(self, process: subprocess.Popen[str]) -> str:
        """Waits for a clean exit, and returns the rest of the output."""
        assert process.stdout
        self.assertEqual(process.wait(PATIENCE), 0)
        return process.stdout.read()

    def wait_until(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.01)

    def run_briefly(self, *command: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


class WithServer(Services):
    def serve(self, *arguments: str, launcher: tuple[str, ...] = ()) -> None:
        self.server = self.start(*launcher, os.environ["HTTP_SERVER"], "0", *arguments)
        self.port = int(self.first_line(self.server).removeprefix("listening on 127.0.0.1:"))
        self.clients: list[Client] = []
        self.terminated = False
        self.addCleanup(self.stop)

    def terminate(self) -> None:
        if not self.terminated:
            self.server.terminate()
        self.terminated = True

    def stop(self) -> None:
        for client in self.clients:
            client.close()
        self.terminate()
        self.finish(self.server)

    def connect(self) -> Client:
        client = Client(self.port)
        self.clients.append(client)
        return client

    def expect_refusal(self, message: bytes, status: int) -> None:
        with self.subTest(message=message[:60]):
            client = self.connect()
            reply = client.ask(message)
            self.assertEqual((reply.status, reply.headers["Connection"]), (status, "close"))
            self.assertTrue(client.is_at_end())


class Http(WithServer):
    def test_cache_on_one_connection(self) -> None:
        self.serve()
        ask = self.connect().ask
        self.assertEqual(ask(request("GET", "/")).body, GREETING)
        self.assertEqual(ask(request("GET", "/kv/a")).status, 404)
        self.assertEqual(ask(request("PUT", "/kv/a", b"first")).status, 201)
        for value in (b"\0\r\n\r\n\xff", b"", os.urandom(1 << 20)):
            self.assertEqual(ask(request("PUT", "/kv/a", value)).status, 204)
            reply = ask(request("GET", "/kv/a"))
            self.assertTrue((reply.status, reply.body) == (200, value))
        self.assertEqual(ask(request("HEAD", "/kv/a")).headers["Content-Length"], str(1 << 20))
        self.assertEqual(ask(request("GET", "/kv/")).status, 404)
        self.assertEqual(ask(request("POST", "/kv/a", b"x")).headers["Allow"], "GET, HEAD, PUT")
        self.assertEqual(ask(request("PUT", "/", b"x")).status, 405)
        self.assertEqual(ask(request("PUT", "/kv/a")).status, 411)

    def test_requests_may_be_pipelined_or_split_anywhere(self) -> None:
        self.serve()
        client = self.connect()
        pair = request("PUT", "/kv/a", b"value") + b"\r\n" + request("GET", "/kv/a")
        client.socket.sendall(pair * 200)
        for byte in pair:
            client.socket.sendall(bytes([byte]))
            time.sleep(0.0002)
        for _ in range(201):
            self.assertIn(client.reply().status, (201, 204))
            self.assertEqual(client.reply().body, b"value")

    def test_connection_is_kept_only_if_the_client_wants(self) -> None:
        self.serve()
        self.expect_refusal(b"GET / HTTP/1.0\r\n\r\n", 200)
        client = self.connect()
        reply = client.ask(b"GET / HTTP/1.0\r\nconnection: Keep-Alive\r\n\r\n")
        self.assertEqual(reply.headers["Connection"], "keep-alive")
        self.assertEqual(client.ask(request("GET", "/", None, "Connection: close\r\n")).status, 200)
        self.assertTrue(client.is_at_end())

    def test_limits_and_bad_requests_get_their_status(self) -> None:
        self.serve()
        padding = "x" * (8192 - len(request("GET", "/", None, "X: \r\n")))
        reply = self.connect().ask(request("GET", "/", None, f"X: {padding}\r\n"))
        self.assertEqual(reply.status, 200)
        self.expect_refusal(request("GET", "/", None, f"X: {padding}x\r\n"), 431)
        self.expect_refusal(request("GET", "/" + "x" * 9000), 414)
        self.expect_refusal(request("PUT", "/kv/a", bytes((1 << 20) + 1)), 413)
        self.expect_refusal(b"GET / HTTP/2.0\r\n\r\n", 505)
        for line in (b"", b"GET", b"GET /", b" / HTTP/1.1", b"GET /\0 HTTP/1.1", b"GET / FTP"):
            self.expect_refusal(line + b"\r\n\r\n", 400)
        self.expect_refusal(b"GET / HTTP/1.1\n\n", 400)
        for header, status in {
            "Content-Length: 99999999999999999999999": 413,
            "Content-Length: -1": 400,
            "Content-Length: 1\r\nContent-Length: 2": 400,
            "Content-Length : 1": 400,
            "no colon": 400,
            "X: a\nY: b": 400,
            "X: a\rY: b": 400,
            "X: a\x7f": 400,
            "X: a\r\n b": 400,
            "X(: a": 400,
            "Transfer-Encoding: gzip, chunked": 501,
            "Transfer-Encoding: chunked, gzip": 400,
            "Transfer-Encoding: gzip": 400,
            "Transfer-Encoding:": 400,
            "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked": 400,
            "Transfer-Encoding: chunked\r\nContent-Length: 0": 400,
            "Expect: more": 417,
        }.items():
            self.expect_refusal(request("PUT", "/kv/a", None, header + "\r\n"), status)
        self.assertEqual(self.connect().ask(request("GET", "/kv/a")).status, 404)

    def test_request_whose_condition_fails_changes_nothing(self) -> None:
        self.serve()
        ask = self.connect().ask
        for method, target, header, status in [
            ("PUT", "/kv/a", "If-Match: *", 412),
            ("GET", "/kv/a", "If-Match: *", 404),
            ("PUT", "/kv/a", "If-None-Match: *", 201),
            ("PUT", "/kv/a", 'If-None-Match: "a,*,b"', 204),
            ("PUT", "/kv/a", "if-match:* ", 204),
            ("PUT", "/kv/a", "If-None-Match: *", 412),
            ("PUT", "/kv/a", 'If-Match: "1", W/"2"', 412),
            ("PUT", "/kv/a", "Content-Range: bytes 0-2/9", 400),
            ("PUT", "/kv/a", "Content-Encoding: gzip", 415),
            ("GET", "/kv/a", 'If-Match: "1"\r\nIf-None-Match: *', 412),
            ("GET", "/kv/a", "If-None-Match: *", 304),
            ("HEAD", "/", "If-None-Match: *", 304),
            ("GET", "/kv/a", "If-Modified-Since: Fri, 01 Jan 2100 00:00:00 GMT", 200),
            ("POST", "/kv/a", 'If-Match: "1"', 405),
        ]:
            with self.subTest(method=method, header=header):
                before, body = ask(request("GET", "/kv/a")).body, os.urandom(8)
                reply = ask(request(method, target, body, header + "\r\n"))
                self.assertEqual(reply.status, status)
                self.assertEqual("Content-Length" in reply.headers, status not in (204, 304))
                after = ask(request("GET", "/kv/a")).body
                self.assertEqual(after, body if status in (201, 204) else before)

    def test_only_one_client_creates_a_key(self) -> None:
        self.serve()
        puts = [request("PUT", f"/kv/{i}", b"x", "If-None-Match: *\r\n") for i in range(200)]
        clients = [self.connect() for _ in range(4)]
        for client in clients:
            client.socket.sendall(b"".join(puts))
        for _ in puts:
            self.assertEqual(sorted(c.reply().status for c in clients), [201, 412, 412, 412])

    def test_host_must_be_given_once_and_be_valid(self) -> None:
        self.serve()
        ask = self.connect().ask
        for host in b"", b"a.example:80", b"[::1]:80", b"caf%C3%A9":
            self.assertEqual(ask(b"GET / HTTP/1.1\r\nhost: %s\r\n\r\n" % host).status, 200, host)
        for host in b"a b", b"a/b", b"me@a", b"a:b", b"[::1", b"[x]", b"%4", b"a\r\nHost: a":
            self.expect_refusal(b"GET / HTTP/1.0\r\nHost: %s\r\n\r\n" % host, 400)
        for target in b"/", b"http://a/":
            self.expect_refusal(b"GET %s HTTP/1.1\r\n\r\n" % target, 400)

    def test_every_form_of_request_line_gets_its_answer(self) -> None:
        self.serve()
        ask = self.connect().ask
        self.assertEqual(ask(request("PUT", "HTTP://a:80/kv/a?b", b"value")).status, 201)
        self.assertEqual(ask(request("GET", "/kv/a?b")).body, b"value")
        self.assertEqual(ask(request("GET", "http://[::1]")).body, GREETING)
        self.assertEqual(ask(request("get", "/")).status, 501)
        self.assertNotIn("Connection", ask(b"GET / HTTP/1.9\r\nHost: a\r\n\r\n").headers)
        for target in "*", "a:80", "/#a", "/%zz", "/\t", "http:///", "http://:80/", "http://me@a/":
            self.expect_refusal(request("GET", target), 400)
        self.expect_refusal(request("GET", "https://a/"), 421)
        self.expect_refusal(request("OPTIONS", "*"), 501)
        self.expect_refusal(request("CONNECT", "a:80"), 501)
        for version in b"HTTP/1", b"HTTP/1.10", b"http/1.1", b"HTTP/1.1 ", b"HTTP/x.y":
            self.expect_refusal(b"GET / %s\r\nHost: a\r\n\r\n" % version, 400)

    def test_refusal_of_head_has_no_body(self) -> None:
        self.serve()
        self.expect_refusal(request("HEAD", "/" + "x" * 9000), 414)
        self.expect_refusal(b"HEAD / HTTP/1.1\r\n\r\n", 400)

    def test_connection_options_are_whole_words_and_close_wins(self) -> None:
        self.serve()
        reply = self.connect().ask(request("GET", "/", None, "Connection: disclose\r\n"))
        self.assertNotIn("Connection", reply.headers)
        self.expect_refusal(request("GET", "/", None, "Connection: a,, Close ,b\r\n"), 200)
        both = b"Connection: close\r\nConnection: keep-alive\r\n"
        self.expect_refusal(b"GET / HTTP/1.0\r\n%s\r\n" % both, 200)

    def test_chunked_body_is_put_together(self) -> None:
        self.serve()
        ask = self.connect().ask
        head = request("PUT", "/kv/a", None, CHUNKED)
        expect = "Expect: 100-Continue\r\n"
        self.assertEqual(ask(request("PUT", "/kv/a", None, CHUNKED + expect)).status, 100)
        chunks = b'2 ;a="b"\r\n\r\n\r\n00A\r\n0123456789\r\n0;c\r\nContent-Length: 5\r\n\r\n'
        self.assertEqual(ask(chunks).status, 201)
        self.assertEqual(ask(request("GET", "/kv/a")).body, b"\r\n0123456789")
        pieces = [os.urandom(256) for _ in range(4096)]
        largest = b"".join(b"100\r\n%s\r\n" % piece for piece in pieces)
        self.assertEqual(ask(head + largest + b"0\r\n\r\n").status, 204)
        for bad in b"\r\n", b"0x1\r\n", b"-1\r\n", b"1 \r\n", b"1\nx", b"1\r\nxy\r\n", b"0\r\nx\r\n":
            self.expect_refusal(head + bad, 400)
        padded = b"1;%s\r\nx\r\n" % (b"e" * 5000)
        for long in largest + b"1\r\n", b"1\r\nx\r\n1%s\r\n" % (b"0" * 16), padded * 2:
            self.expect_refusal(head + long, 413)
        self.expect_refusal(head + b"0\r\n" + b"A: b\r\n" * 2000, 431)
        self.expect_refusal(head.replace(b"1.1", b"1.0") + b"0\r\n\r\n", 400)
        self.assertTrue(ask(request("GET", "/kv/a")).body == b"".join(pieces))

    def test_idle_and_slow_clients_time_out(self) -> None:
        self.serve("50")
        for message in (b"", b"GET / HT", request("PUT", "/kv/a", b"value")[:-1]):
            self.expect_refusal(message, 408)

    def test_body_that_is_cut_short_is_not_stored(self) -> None:
        self.serve()
        client = self.connect()
        client.socket.sendall(request("PUT", "/kv/a", b"value")[:-1])
        client.socket.shutdown(socket.SHUT_WR)
        self.assertTrue(client.is_at_end())
        self.assertEqual(self.connect().ask(request("GET", "/kv/a")).status, 404)

    def test_values_stay_whole_while_they_are_overwritten(self) -> None:
        self.serve()

        def overwrite(letter: int) -> None:
            client = self.connect()
            for i in range(100):
                client.ask(request("PUT", f"/kv/{i % 3}", bytes([letter]) * (letter * 300)))
                body = client.ask(request("GET", f"/kv/{i % 3}")).body
                self.assertTrue(body == body[:1] * (body[0] * 300))

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(overwrite, (1, 30, 100, 200)))

    def test_sigterm_finishes_requests_that_have_begun(self) -> None:
        self.serve()
        idle, busy = self.connect(), self.connect()
        idle.ask(request("GET", "/") + b"\r\n")
        message = request("PUT", "/kv/a", b"value", "Expect: 100-continue\r\n")
        self.assertEqual(busy.ask(message[:-5]).status, 100)
        self.terminate()
        self.assertTrue(idle.is_at_end())
        self.assertIsNone(self.server.poll())
        reply = busy.ask(b"value")
        self.assertEqual((reply.status, reply.headers["Connection"]), (201, "close"))

    def test_clients_beyond_the_descriptor_limit_are_served_later(self) -> None:
        self.serve(launcher=("prlimit", "--nofile=24"))
        clients = [self.connect() for _ in range(40)]
        for client in clients:
            self.assertEqual(client.ask(request("GET", "/")).body, GREETING)
            client.close()

    def test_bad_arguments_and_a_busy_port_are_reported(self) -> None:
        self.serve()
        for arguments in ((), ("http",), ("65536",), ("0", "0")):
            result = self.run_briefly(os.environ["HTTP_SERVER"], *arguments)
            self.assertEqual((result.returncode, result.stderr[:6]), (2, "usage:"))
        result = self.run_briefly(os.environ["HTTP_SERVER"], str(self.port))
        self.assertEqual(result.returncode, 1)
        self.assertIn("in use", result.stderr)


class Load(WithServer):
    def resident_kib(self) -> int:
        found = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{self.server.pid}/status").read_text())
        assert found
        return int(found[1])

    def test_ten_thousand_connections(self) -> None:
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        if most < 10100:
            self.skipTest("the limit on descriptors is too low")
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self.serve("600000")
        for i in range(10000):
            self.connect().socket.sendall(request("PUT", f"/kv/{i}", b"%1000d" % i))
        for client in self.clients:
            self.assertEqual(client.reply().status, 201)
        for i, client in enumerate(self.clients):
            client.socket.sendall(request("GET", f"/kv/{9999 - i}"))
        for i, client in enumerate(self.clients):
            self.assertEqual(client.reply().body, b"%1000d" % (9999 - i))
        print(f"10,000 connections: {self.resident_kib()} KiB")
        self.terminate()
        self.assertTrue(all(client.is_at_end() for client in self.clients))

    def test_memory_is_flat_while_keys_are_overwritten(self) -> None:
        if not shutil.which("wrk"):
            self.skipTest("wrk is not installed")
        self.serve()
        script = self.file("overwrite.lua", OVERWRITE.encode())
        seconds = max(1, int(os.environ.get("SOAK_SECONDS", "4")) // 4)
        sizes: list[int] = []
        total = 0
        # On a slow machine it goes on until a leak of the values would show.
        while len(sizes) < 4 or total < 100_000:
            options = ["-t1", "-c64", f"-d{seconds}s", f"--timeout={PATIENCE}s", "-s", str(script)]
            report = self.finish(self.start("wrk", *options, f"http://127.0.0.1:{self.port}/"))
            self.assertNotIn("Socket errors", report)
            total += int(re.findall(r"(\d+) requests in", report)[0])
            sizes.append(self.resident_kib())
        print(f"{total} requests: {sizes} KiB")
        self.assertLess(max(sizes), 40 * 1024)
        self.assertLess(sizes[-1], max(sizes[: len(sizes) // 2]) + 8 * 1024)


if __name__ == "__main__":
    main()
