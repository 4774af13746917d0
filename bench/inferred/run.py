#!/usr/bin/env python3
"""Compares inferred regions with hand-placed ones, an ordinary compiler, Go and Boehm.

It builds what it needs in BUILD/bench/inferred, and prints the tables of docs/inference.md. A time
is the median of the runs, which take turns.
"""

import argparse
import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

BENCH = Path(__file__).resolve().parent.parent
SIZES = {
    "trees": 18,
    "pipeline": 250_000,
    "msort": 1_000_000,
    "matmul": 400,
    "fannkuch": 11,
    "spectral": 3000,
    "nucleotide": 5_000_000,
    "regex": 1_000_000,
    "small": 20_000_000,
}
Result = tuple[float, float]  # seconds, and MiB at the peak


def build_all(build: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    common: list[str | Path] = ["-O2", "-D_GNU_SOURCE", f"-I{BENCH}", BENCH / "common/workload.c", "-pthread"]
    polder_cc: list[str | Path] = [build / "tools/polder", "cc", *common]
    cc: list[str | Path] = ["cc", *common, f"-specs={build}/compiler/gcc.specs", f"-I{BENCH.parent}/include"]
    polder = ["-fstack-clash-protection", f"-L{build}", f"-Wl,-rpath,{build}", "-lpolder", "-lm"]
    auto = [BENCH / f"inferred/{name}.c" for name in ("main", "trees", "msort", "numeric", "dna")]
    by_hand = [each for each in (BENCH / "polder").glob("*.c") if each.name != "nats.c"]
    by_hand.append(BENCH / "common/work.c")
    with_malloc = BENCH / "inferred/malloc_trees.c"
    boehm = '-DALLOCATOR_HEADER="peers/allocators/boehm.h"'
    on_boehm = ["-include", "inferred/boehm.h", "-ffunction-sections", "-Wl,--gc-sections"]
    commands: dict[str, list[str | Path]] = {
        "inferred": [*polder_cc, *auto, "-lm"],
        "counted": [*polder_cc, "--count", *auto, "-lm"],
        "ordinary": [*cc, *auto, *polder],
        "hand-gcc": [*cc, *by_hand, *polder],
        "hand-clang": [*polder_cc, *by_hand, "-lm"],
        "boehm-trees": [*cc, boehm, BENCH / "peers/trees.c", "-lgc"],
        "boehm": [*cc, *on_boehm, BENCH / "inferred/boehm.c", *auto[1:], "-lgc", "-lm"],
        "arenas": [*polder_cc, "--malloc", with_malloc],
        "glibc": [*cc, with_malloc],
        "mimalloc": [*cc, with_malloc, "-Wl,--no-as-needed", "-lmimalloc"],
    }
    for name, command in commands.items():
        subprocess.run([*command, "-o", out / name], check=True)
    if go := shutil.which("go") or shutil.which("/usr/local/go/bin/go"):
        subprocess.run([go, "build", "-o", out / "go", "./workloads"], cwd=BENCH / "peers/go", check=True)


def compare(programs: dict[str, list[str | Path]], size: int, runs: int) -> dict[str, Result]:
    samples: dict[str, list[Result]] = {name: [] for name in programs}
    checksums = set()
    for _ in range(runs):
        for name, command in programs.items():
            start = time.monotonic()
            output = subprocess.check_output([*command, str(os.cpu_count()), str(size)], text=True)
            seconds = time.monotonic() - start
            figures = dict(line.split() for line in output.splitlines())
            checksums.add(figures["checksum"])
            samples[name].append((seconds, float(figures["peak_mib"])))
    if len(checksums) != 1:
        sys.exit(f"the checksums of {programs} differ: {checksums}")
    return {
        name: (statistics.median(s for s, _ in each), statistics.median(m for _, m in each))
        for name, each in samples.items()
    }


def cell(result: Result | None) -> str:
    return f"{result[0]:.3f} s, {result[1]:.0f} MiB" if result else ""


def shares(out: Path, workload: str) -> str:
    """At a smaller size where counting would take long."""
    size = {"trees": 14, "pipeline": 10_000, "msort": 50_000, "small": 1000}.get(workload, SIZES[workload])
    command = [str(out / "counted"), workload, "2", str(size)]
    counts = re.findall(r"(\d+) of (\d+)", subprocess.run(command, capture_output=True, text=True).stderr)
    return " | ".join([f"{int(local) / int(whole):.0%}" if int(whole) else "" for local, whole in counts])


def workload_row(out: Path, workload: str, runs: int) -> str:
    by_hand = "msort-scoped" if workload == "msort" else workload
    programs: dict[str, list[str | Path]] = {name: [out / name, workload] for name in ("inferred", "ordinary")}
    if workload != "small":
        programs |= {name: [out / name, by_hand] for name in ("hand-gcc", "hand-clang")}
        programs |= {"go": [out / "go", workload]} if (out / "go").exists() else {}
    programs["boehm"] = [out / ("boehm-trees" if workload in ("trees", "pipeline") else "boehm"), workload]
    results = compare(programs, SIZES[workload], runs)
    names = ("inferred", "hand-clang", "hand-gcc", "ordinary", "go", "boehm")
    cells = " | ".join(cell(results.get(name)) for name in names)
    return f"| `{workload}` {SIZES[workload]:,} | {shares(out, workload)} | {cells} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("workloads", nargs="*", default=[*SIZES, "malloc"])
    parser.add_argument("--runs", type=int, default=5, help="0 only builds")
    parser.add_argument("--no-build", action="store_true")
    options = parser.parse_args()
    out = options.build.resolve() / "bench/inferred"
    if not options.no_build:
        build_all(options.build.resolve(), out)
    if not options.runs:
        return
    print("| Workload | Items | Bytes | `polder cc` | By hand, clang | By hand, gcc | `POL_AUTO`, gcc | Go | Boehm |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for workload in options.workloads:
        if workload in SIZES:
            print(workload_row(out, workload, options.runs), flush=True)
    if "malloc" in options.workloads:
        programs: dict[str, list[str | Path]] = {
            name: [out / name, "trees"] for name in ("arenas", "glibc", "mimalloc")
        }
        print("\n| `polder cc --malloc` | glibc | mimalloc |\n|--:|--:|--:|")
        results = compare(programs, SIZES["trees"], options.runs)
        print(f"| {' | '.join(cell(result) for result in results.values())} |")


if __name__ == "__main__":
    main()
