"""Builds the Go and Rust peers, runs entrants in alternation, and insists that they agree."""

from __future__ import annotations

import json
import os
import re
import shutil
import sys
import time
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import cargo
import load
from commands import output_of
from model import Entrant, Failure, Figures, Outcome, Result, Row

sys.path.append(str(Path(__file__).resolve().parents[2] / "scripts" / "lib"))
import nats_broker

GO_SOURCES = Path(__file__).resolve().parent.parent / "peers" / "go"


def newest_go() -> tuple[str, str] | None:
    """The path and version of the newest Go on the machine, if that can build the peers."""
    places = [shutil.which("go"), "/usr/local/go/bin/go", *Path("/usr/lib").glob("go-*/bin/go")]
    found = []
    for path in {str(place) for place in places if place and os.access(place, os.X_OK)}:
        if version := re.search(r" go(\d+(\.\d+)+)", output_of([path, "version"])):
            found.append(([int(part) for part in version[1].split(".")], path, version[1]))
    return max(found)[1:] if found and max(found)[0] >= [1, 19] else None


class Runner:
    def __init__(self, build: Path, with_tokio: bool) -> None:
        self.build = build.resolve()
        self.go = newest_go()
        self.go_built: set[str] = set()
        self.with_tokio = with_tokio
        # The rate of the arithmetic in common/work.h. While it is 0, programs use their default.
        self.steps_per_ms = 0

    @cached_property
    def tokio(self) -> Path | None:
        return cargo.build_peer(self.build) if self.with_tokio else None

    def locate(self, program: str) -> Path | None:
        """The executable, or None if it cannot be built here. `go-NAME` is built on first use."""
        if program == cargo.PROGRAM:
            return self.tokio
        if program.endswith(("http", "http_server")) and not shutil.which("wrk"):
            return None
        if program.endswith("nats") and not nats_broker.SERVER:
            return None
        path = self.build / ("examples" if program == "http_server" else "bench") / program
        if program.startswith("go-") and program not in self.go_built:
            if not self.go:
                return None
            settings = {"CGO_ENABLED": "0", "GOTOOLCHAIN": "local", "GOFLAGS": "-buildvcs=false"}
            if "HOME" not in os.environ:
                settings["GOCACHE"] = str(self.build / "bench" / "go-cache")
            command = [self.go[0], "build", "-o", str(path), f"./{program.removeprefix('go-')}"]
            output_of(command, settings, GO_SOURCES, limit=500)
            self.go_built.add(program)
        return path if path.is_file() else None

    def run_once(self, row: Row, entrant: Entrant, size: int) -> tuple[str, Figures]:
        """The checksum and the figures. The time is that of the whole process."""
        program = str(self.locate(entrant.program))
        if row.name.startswith("http"):
            return load.serve_and_load(program, entrant, size, churns=row.name == "http-churn")
        command = [program, entrant.workload or row.name,
                   str(entrant.workers), str(max(1, round(size * entrant.scale)))]
        environment = dict(entrant.environment)
        if self.steps_per_ms:
            environment["BENCH_STEPS_PER_MS"] = str(self.steps_per_ms)
        with ExitStack() as servers:
            if entrant.program.endswith("nats"):
                environment["BENCH_NATS_URL"] = servers.enter_context(nats_broker.Broker()).url
            start = time.perf_counter()
            output = output_of(command, environment)
            seconds = (time.perf_counter() - start) * entrant.one_in
        printed = dict(line.split() for line in output.splitlines())
        checksum = printed.pop("checksum")
        return checksum, {name: float(value) for name, value in printed.items()} | {
            "seconds": seconds}

    def measure(self, row: Row, size: int, repeats: int) -> Outcome:
        checking = size == row.check_size
        results = [Result(entrant) for entrant in row.entrants]
        present = [result for result in results if self.locate(result.entrant.program)]
        if results[0] not in present:
            if row.name.startswith("http") or row.entrants[0].program == "nats":
                return Outcome(row, results)
            raise Failure(f"{row.entrants[0].program} has not been built")
        expected = {size: str(row.answer)} if checking and row.answer is not None else {}
        for _ in range(repeats):
            for result in present:
                own_size = size if checking else size // result.entrant.one_in
                if own_size not in expected and result is not results[0]:
                    expected[own_size] = self.run_once(row, row.entrants[0], own_size)[0]
                checksum, figures = self.run_once(row, result.entrant, own_size)
                if checksum != expected.setdefault(own_size, checksum):
                    raise Failure(f"{row.name} at size {own_size}: {result.entrant.label} gives "
                                  f"checksum {checksum}, not {expected[own_size]}")
                result.runs.append(figures)
        return Outcome(row, results)

    def micro(self, seconds: float, repeats: int) -> dict[str, list[float]]:
        """Nanoseconds an operation, for each repeat of each Google Benchmark case."""
        program = self.locate("micro")
        if not program:
            return {}
        output = output_of([str(program), "--benchmark_format=json",
                            f"--benchmark_min_time={seconds}",
                            f"--benchmark_repetitions={repeats}"])
        times: dict[str, list[float]] = {}
        for run in json.loads(output)["benchmarks"]:
            if run["run_type"] == "iteration":
                times.setdefault(run["name"].split("/")[0], []).append(run["real_time"])
        return times
