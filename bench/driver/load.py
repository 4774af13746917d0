"""Starts an HTTP server on the loopback address, checks its answers, and loads it with wrk."""

from __future__ import annotations

import os
import re
import subprocess
import zlib
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from commands import default_environment, output_of
from model import Entrant, Failure, Figures

HOST = "127.0.0.1"
LOADED_PATH = "/kv/page"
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


def cpu_seconds(process: Path) -> float:
    user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def load(process: Path, port: int, seconds: int) -> Figures:
    before = cpu_seconds(process)
    output = output_of(["wrk", "--threads=1", "--connections=64", f"--duration={seconds}s",
                        "--timeout=30s", f"http://{HOST}:{port}{LOADED_PATH}"])
    used = cpu_seconds(process) - before
    totals = re.search(r"(\d+) requests in.*Requests/sec: *([\d.]+)", output, re.DOTALL)
    peak = re.search(r"VmHWM:\s*(\d+)", (process / "status").read_text())
    if not totals or not peak or "Non-2xx" in output or "Socket errors" in output:
        raise Failure(f"the server failed under load:\n{output}")
    return {
        "requests_per_cpu_second": int(totals[1]) / max(used, 0.01),
        "requests_per_second": float(totals[2]),
        "peak_mib": int(peak[1]) / 1024,
    }


def serve_and_load(program: str, entrant: Entrant, seconds: int) -> tuple[str, Figures]:
    workers = {name: str(entrant.workers) for name in ("POLDER_WORKERS", "GOMAXPROCS")}
    command = [program, "0", *([entrant.workload] if entrant.workload else [])]
    with subprocess.Popen(command, env=default_environment() | workers, text=True,
                          stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout
            port = int(server.stdout.readline().rpartition(":")[2])
            return converse(port), load(Path(f"/proc/{server.pid}"), port, seconds)
        except (OSError, ValueError, HTTPException) as error:
            raise Failure(f"{program} does not serve: {error}") from error
        finally:
            server.kill()
