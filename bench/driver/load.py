"""Starts an HTTP server on the loopback address, checks its answers, and loads it with wrk."""

from __future__ import annotations

import os
import re
import socket
import subprocess
import zlib
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from commands import default_environment, output_of
from model import Entrant, Failure, Figures

HOST = "127.0.0.1"
LOADED_PATH = "/kv/page"
CHURN = Path(__file__).with_name("churn.lua")
KEYS_PER_SECOND = 100_000  # of the load, in a cache that is churned
PIPELINED = 250
CONVERSATION = (
    ("GET", "/", None),
    ("GET", "/elsewhere", None),
    ("GET", LOADED_PATH, None),
    ("PUT", LOADED_PATH, b"draft"),
    ("PUT", LOADED_PATH, bytes(range(256))),
    ("GET", LOADED_PATH, None),
)


def converse(port: int) -> str:
    """Fills the cache, and returns a checksum of the statuses and bodies."""
    checksum = 0
    with closing(HTTPConnection(HOST, port, timeout=30)) as connection:
        for method, path, body in CONVERSATION:
            connection.request(method, path, body)
            reply = connection.getresponse()
            checksum = zlib.crc32(b"%d" % reply.status + reply.read(), checksum)
    return str(checksum)


def fill(port: int, keys: int) -> None:
    request = b"PUT /kv/%d HTTP/1.1\r\nHost: cache\r\nContent-Length: 191\r\n\r\n" + b"s" * 191
    with socket.create_connection((HOST, port), timeout=30) as connection:
        for first in range(1, keys + 1, PIPELINED):
            connection.sendall(b"".join(request % key for key in range(first, first + PIPELINED)))
            replies = b""
            while replies.count(b"\r\n\r\n") < PIPELINED:
                if not (more := connection.recv(1 << 16)):
                    raise Failure("the server closed the connection while it was filled")
                replies += more
            if replies.count(b" 201 ") != PIPELINED:
                raise Failure(f"the server did not take a key: {replies[:200]!r}")


def cpu_seconds(process: Path) -> float:
    user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def load(process: Path, port: int, seconds: int, churns: bool) -> Figures:
    target = [f"http://{HOST}:{port}{LOADED_PATH}"]
    if churns:
        fill(port, seconds * KEYS_PER_SECOND)
        target = [f"--script={CHURN}", *target, "--", str(seconds * KEYS_PER_SECOND)]
    before = cpu_seconds(process)
    output = output_of(["wrk", "--threads=1", "--connections=64", f"--duration={seconds}s",
                        "--timeout=30s", *target])
    used = cpu_seconds(process) - before
    totals = re.search(r"(\d+) requests in.*Requests/sec: *([\d.]+)", output, re.DOTALL)
    peak = re.search(r"VmHWM:\s*(\d+)", (process / "status").read_text())
    if not totals or not peak or "Non-2xx" in output or "Socket errors" in output:
        raise Failure(f"the server failed under load:\n{output}")
    return {
        "requests_per_cpu_second": int(totals[1]) / max(used, 0.01),
        "requests_per_second": float(totals[2]),
        "peak_mib": int(peak[1]) / 1024,
    } | {name: float(time) for name, time in re.findall(r"^(latency_\w+) (\d+)$", output, re.M)}


def serve_and_load(program: str, entrant: Entrant, seconds: int,
                   churns: bool) -> tuple[str, Figures]:
    workers = {name: str(entrant.workers) for name in ("POLDER_WORKERS", "GOMAXPROCS")}
    command = [program, "0", *([entrant.workload] if entrant.workload else [])]
    with subprocess.Popen(command, env=default_environment() | workers, text=True,
                          stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout
            port = int(server.stdout.readline().rpartition(":")[2])
            return converse(port), load(Path(f"/proc/{server.pid}"), port, seconds, churns)
        except (OSError, ValueError, HTTPException) as error:
            raise Failure(f"{program} does not serve: {error}") from error
        finally:
            server.kill()
