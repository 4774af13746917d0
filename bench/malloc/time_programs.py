#!/usr/bin/env python3
"""Times real programs under each malloc, as ratios to glibc's. scripts/real-programs runs this."""

import argparse
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests/preload"))
from real_programs import BUILD, PROGRAMS

POLDER = str(BUILD / "tools/polder")
PEERS = BUILD / "malloc-peers"
SANITIZER = subprocess.run(
    ["cc", "-print-file-name=liblsan.so"], capture_output=True, text=True
).stdout.strip()

MALLOCS: dict[str, list[str]] = {
    "glibc": [],
    "gc": [POLDER, "gc"],
    "boehm": ["env", f"LD_PRELOAD={PEERS / 'boehm.so'}"],
    "gc-ignore-free": [POLDER, "gc", "--ignore-free"],
    "boehm-ignore-free": ["env", f"LD_PRELOAD={PEERS / 'boehm-ignore-free.so'}"],
    "leaks": [POLDER, "leaks", "--exit-code", "0", "--children"],
    # It starts at the first malloc, which libstdc++ makes in time; a call of signal() before that crashes.
    "lsan": ["env", f"LD_PRELOAD={SANITIZER}:libstdc++.so.6", "LSAN_OPTIONS=exitcode=0"],
    "valgrind": [
        "valgrind",
        "-q",
        "--leak-check=full",
        "--undef-value-errors=no",
        "--soname-synonyms=somalloc=*jemalloc*",
    ],
}
VALGRIND_DIVISOR = 5  # of the scale, for it and for the run that it is compared with


@dataclass
class Cost:
    seconds: float
    cpu: float
    kibibytes: float
    output: bytes


def measure(program: str, malloc: str, scale: int) -> Cost | None:
    with tempfile.TemporaryDirectory() as name:
        costs = Path(name) / "costs"
        try:
            outcome = PROGRAMS[program][0](
                ["time", "-f", "%e %U %S %M", "-o", str(costs), *MALLOCS[malloc]], scale, Path(name)
            )
        except (OSError, subprocess.TimeoutExpired, AssertionError):
            return None
        if outcome.status != 0:
            return None
        seconds, user, system, memory = map(float, costs.read_text().split())
        return Cost(seconds, user + system, memory, outcome.output)


def cell(runs: list[Cost | None], base: list[Cost | None], figure: str) -> str:
    """Each run is compared with glibc's of the same round."""
    pairs = [(run, own) for run, own in zip(runs, base) if run and own and run.output == own.output]
    if len(pairs) < len(runs):
        return "fails"
    return f"{statistics.median(getattr(run, figure) / getattr(own, figure) for run, own in pairs):.2f}"


def print_threads(mallocs: list[str]) -> None:
    print("\n| Nanoseconds for a malloc and a free | 1 thread | 2 threads |\n|---|--:|--:|")
    for malloc in mallocs:
        runs = [
            subprocess.run([*MALLOCS[malloc], PEERS / "threads", n], capture_output=True, text=True)
            for n in "12"
        ]
        print(f"| {malloc} | {' | '.join(run.stdout.strip() or 'fails' for run in runs)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", help=", ".join([*PROGRAMS, "threads"]))
    parser.add_argument("--mallocs", default=",".join(MALLOCS), help="with commas; default: %(default)s")
    parser.add_argument(
        "--rounds", type=int, default=5, help="for glibc, gc, boehm and leaks; the others get one"
    )
    parser.add_argument("--scale", type=int, default=50)
    options = parser.parse_args()
    mallocs = [name for name in options.mallocs.split(",") if name != "glibc"]
    programs = options.programs or [*PROGRAMS, "threads"]
    for unknown in {*programs, *mallocs} - {*PROGRAMS, *MALLOCS, "threads"}:
        parser.error(f"there is no {unknown}")
    figures = {"seconds": "Time", "cpu": "CPU time", "kibibytes": "Peak memory"}
    rows: dict[str, list[str]] = {figure: [] for figure in figures}
    for program in (name for name in programs if name != "threads"):
        runs: dict[str, list[Cost | None]] = {malloc: [] for malloc in ["glibc", *mallocs]}
        bases = {malloc: runs["glibc"] for malloc in mallocs}
        for turn in range(options.rounds):
            for malloc in runs:
                scale = max(1, options.scale // VALGRIND_DIVISOR) if malloc == "valgrind" else options.scale
                if turn == 0 or malloc in ("glibc", "gc", "boehm", "leaks"):
                    runs[malloc].append(measure(program, malloc, scale))
                if turn == 0 and malloc == "valgrind":
                    bases[malloc] = [measure(program, "glibc", scale)]
        for figure in figures:
            own = statistics.median(getattr(run, figure) for run in runs["glibc"] if run)
            cells = [f"{own / 1024:.0f} MiB" if figure == "kibibytes" else f"{own:.2f} s"]
            cells += [cell(runs[malloc], bases[malloc], figure) for malloc in mallocs]
            rows[figure].append(f"| {program} | {' | '.join(cells)} |")
            print(figure, rows[figure][-1], file=sys.stderr)
    for figure, title in figures.items():
        print(
            f"\n| {title} | glibc | {' | '.join(mallocs)} |\n|---|{'--:|' * (1 + len(mallocs))}",
            *rows[figure],
            sep="\n",
        )
    if "threads" in programs:
        print_threads(
            [name for name in ["glibc", *mallocs] if name in ("glibc", "gc", "boehm", "leaks", "lsan")]
        )


if __name__ == "__main__":
    main()
