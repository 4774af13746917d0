#!/usr/bin/env python3
"""Checks that generated programs print the same with an ordinary compiler as with `polder cc`.

Those of `polder cc` run under POLDER_DEBUG=check,gcstress, and again without, since only then do they
use buffers. A hundred share one compilation, whose optimisation level changes with the seeds.
`generator.py SEED` prints a program that differs.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import generator

HERE = Path(__file__).resolve().parent
BATCH = 100
LEVELS = ("-O1", "-O0", "-O2", "-O0", "-O1 -g")
CHECKED = {"POLDER_DEBUG": "check,gcstress", "MALLOC_PERTURB_": "219"}
CHECKED["GLIBC_TUNABLES"] = "glibc.malloc.tcache_count=0"
UNCHECKED: dict[str, str] = {}
FATES = {
    "one for each message": "given",
    "collected region": "collected",
    "in the region": "plain",
    "stays in": "global",
    "left to libc": "libc",
}


def checksums(program: Path, count: int, environment: dict[str, str]) -> list[str]:
    """A line for each program of the batch. After a crash, the rest run in a new process."""
    lines: list[str] = []
    while len(lines) < count:
        command = ["timeout", "30", str(program), str(len(lines))]
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        lines += done.stdout.splitlines()
        if done.returncode:
            lines.append(f"status {done.returncode}: {done.stderr[:400]}")
    return lines


class Batch:
    """Programs in one file, and what they print with an ordinary compiler."""

    def __init__(self, build: Path, first: int, count: int, with_malloc: bool) -> None:
        self.first, self.count, self.with_malloc = first, count, with_malloc
        self.directory = tempfile.TemporaryDirectory()
        source, unseen = (Path(self.directory.name, name) for name in ("batch.c", "unseen.o"))
        source.write_text(generator.batch(first, count, with_malloc))
        self.program = Path(self.directory.name, "program")
        self.arguments = ["-w", f"-I{HERE}", str(source), str(unseen), "-o", str(self.program)]
        subprocess.run(["cc", "-c", HERE / "unseen.c", "-o", unseen], check=True)
        polder = [f"-I{HERE.parents[1] / 'include'}", f"-L{build}", f"-Wl,-rpath,{build}"]
        subprocess.run(["cc", *self.arguments, *polder, "-lpolder"], check=True)
        self.expected = checksums(self.program, count, {})

    def differences(self, driver: list[str], fates: Counter[str]) -> list[str]:
        command = [*driver, "--explain", *["--malloc"] * self.with_malloc, *self.arguments]
        compiled = subprocess.run(command, capture_output=True, text=True)
        if compiled.returncode:
            return [f"seeds from {self.first} do not compile: {compiled.stderr[-1500:]}"]
        for line in compiled.stderr.splitlines():
            if "remark:" in line:
                fates[next((FATES[text] for text in FATES if text in line), "unreached")] += 1
            fates["merged"] += "is merged into" in line
        return [
            f"seed {self.first + index}: {expected!r} became {found!r} under {environment}"
            for environment in (CHECKED, UNCHECKED)
            for index, (expected, found) in enumerate(
                zip(self.expected, checksums(self.program, self.count, environment))
            )
            if expected != found or expected.startswith("status")
        ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=BATCH, help="how many programs")
    parser.add_argument("--malloc", action="store_true", help="programs for --malloc")
    parser.add_argument("--flags", default="", help="more options for polder cc")
    options = parser.parse_args()
    build, end = options.build.resolve(), options.first + options.count
    driver = [str(build / "tools/polder"), "cc", *options.flags.split()]
    fates: Counter[str] = Counter()
    failures = 0
    for first in range(options.first, end, BATCH):
        batch = Batch(build, first, min(BATCH, end - first), options.malloc)
        for line in batch.differences(driver + LEVELS[first // BATCH % len(LEVELS)].split(), fates):
            print(line, flush=True)
            failures += 1
    print(f"{options.count} programs, {failures} differ; fates of allocations: {dict(fates)}")
    if not fates["plain"]:
        print("no allocation got a region, so nothing was tested")
    return 1 if failures or not fates["plain"] else 0


if __name__ == "__main__":
    sys.exit(main())
