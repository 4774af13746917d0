#!/usr/bin/env python3
"""Measures Polder against its peers, and writes tables and charts to BUILD/bench/results."""

from __future__ import annotations

import argparse
import itertools
import os
import platform
import re
import sys
from dataclasses import replace
from pathlib import Path

import cargo
import charts
import grid
import grid_report
import tables
from catalog import ARITHMETIC, CHARTED, ELAPSED, FORMER_NAMES, SECTIONS, SWEPT
from model import Failure, Outcome, Row
from runner import Runner

DOCS = Path(__file__).resolve().parents[2] / "docs"
ROWS = {row.name: row for rows in SECTIONS.values() for row in rows}
ALL_SECTIONS = [*SECTIONS, "grid", "micro", "sweep"]
CORES = len(os.sched_getaffinity(0))


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def numbers(text: str) -> tuple[int, ...]:
    values = tuple(dict.fromkeys(int(part) for part in text.split(",")))
    if min(values) < 0:
        raise ValueError(text)
    return values


def shapes(text: str) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(text.split(",")))
    if not set(names) <= set(grid.SHAPES):
        raise argparse.ArgumentTypeError(f"the shapes are {', '.join(grid.SHAPES)}")
    return names


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench", description=__doc__,
        epilog=f"Sections: {', '.join(ALL_SECTIONS)}. Rows: {', '.join(ROWS)}. "
               "With rows, `sweep` sweeps only those.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="sections and rows (default: all)")
    parser.add_argument("--build", type=Path, required=True, help="the Meson build directory")
    parser.add_argument("--repeats", type=positive, help="runs of each program (default: 3 or 5)")
    parser.add_argument("--peers", metavar="A,B", help="only peers whose names start like these")
    parser.add_argument("--shapes", type=shapes, default=grid.SHAPES, metavar="A,B",
                        help=f"the grid's shapes, of {', '.join(grid.SHAPES)}")
    parser.add_argument("--capacities", type=numbers, default=grid.CAPACITIES, metavar="N,M",
                        help="the grid's channel capacities")
    parser.add_argument("--work", type=numbers, default=grid.WORK_NS, metavar="NS,NS",
                        help="the grid's work for an item, in nanoseconds")
    parser.add_argument("--check", action="store_true",
                        help="only check, at small sizes, that all programs run and agree")
    parser.add_argument("--publish", action="store_true",
                        help="put the sections that were run into docs/performance.md")
    arguments = parser.parse_args()
    arguments.names = [name for given in arguments.names
                       for name in FORMER_NAMES.get(given, (given,))]
    for name in arguments.names:
        if name not in ROWS and name not in ALL_SECTIONS:
            parser.error(f"there is no row or section {name!r}; --help lists them")
    part_of_grid = ((arguments.shapes, arguments.capacities, arguments.work)
                    != (grid.SHAPES, grid.CAPACITIES, grid.WORK_NS))
    if part_of_grid and "grid" not in arguments.names:
        parser.error("--shapes, --capacities and --work need the section `grid`")
    if arguments.publish and (arguments.peers or part_of_grid or ROWS.keys() & arguments.names):
        parser.error("--publish takes whole sections, with all of their peers")
    arguments.names = arguments.names or ALL_SECTIONS
    return arguments


def describe_machine(runner: Runner) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = ".".join(platform.release().split(".")[:2])
    compiler = re.search(r"C compiler for the host machine: .*?\((\S+ [\d.]+)",
                         (runner.build / "meson-logs" / "meson-log.txt").read_text())
    rust = cargo.find_cargo()
    return (f"{CORES} cores of {model[1] if model else platform.machine()}, Linux {kernel}, "
            f"{compiler[1] if compiler else 'cc'}, "
            f"{'Go ' + runner.go[1] if runner.go else 'no Go'}, "
            f"{'Rust ' + rust[1] if rust else 'no Rust'}.\n")


def check(runner: Runner, rows: list[Row]) -> int:
    passed = failed = skipped = 0
    for row in rows:
        try:
            results = runner.measure(row, row.check_size, 1).results
        except Failure as failure:
            print(failure)
            failed += 1
            continue
        absent = [result.entrant.label for result in results if not result.runs]
        print(f"{row.name}: {len(results) - len(absent)} agree"
              + "".join(f"; {label} skipped" for label in absent))
        passed += len(absent) < len(results)
        skipped += len(absent)
    passed += len(runner.micro(0.001, 1))
    print(f"{passed} passed, {failed} failed, {skipped} skipped")
    return int(failed > 0)


def with_peers(row: Row, peers: str | None) -> Row:
    if peers is None:
        return row
    wanted = tuple(peers.lower().split(","))
    return replace(row, entrants=tuple(
        entrant for entrant in row.entrants
        if entrant.program == row.entrants[0].program or entrant.label.lower().startswith(wanted)))


def swept(row: Row) -> Row:
    """The row's Polder and Go programs, at every worker count up to twice the cores."""
    programs = [entrant for entrant in row.entrants if entrant in SWEPT]
    return replace(row, size=row.sweep_size, repeats=1 if row.name == "http" else 3, entrants=tuple(
        replace(entrant, workers=workers)
        for workers in range(1, 2 * CORES + 1) for entrant in programs))


def measure(runner: Runner, rows: list[Row], repeats: int | None) -> list[Outcome]:
    outcomes = []
    for row in rows:
        if sys.stderr.isatty():
            print(f"\r\033[Kmeasuring {row.name}", end="\r", file=sys.stderr)
        if row.answer is not None:
            runner.measure(replace(row, entrants=row.entrants[:1]), row.check_size, 1)
        outcomes.append(runner.measure(row, row.size, repeats or row.repeats))
    return outcomes


def calibrate(runner: Runner, peers: str | None) -> str:
    """Sets the rate of the arithmetic, and says how long a step takes in each language."""
    results = runner.measure(with_peers(ARITHMETIC, peers), ARITHMETIC.size, 30).results
    # The fastest of many short runs is one that nothing interrupted.
    step_ns = {result.entrant.label: result.extremes(ELAPSED)[0] * 1000 / ARITHMETIC.size
               for result in results if result.runs}
    runner.steps_per_ms = round(1e6 / step_ns[results[0].entrant.label])
    times = ", ".join(f"{time:.2f} ns for {label}" for label, time in step_ns.items())
    unequal = max(step_ns.values()) > 1.05 * min(step_ns.values())
    return (f"A step of work takes {times} (`BENCH_STEPS_PER_MS={runner.steps_per_ms}`)."
            f"{' These differ by over 5%, so the comparison is unfair.' if unequal else ''}\n")


def grid_checks(arguments: argparse.Namespace) -> list[Row]:
    """Every shape and capacity, with some work."""
    work = arguments.work if arguments.work != grid.WORK_NS else (100,)
    cells = itertools.product(arguments.shapes, arguments.capacities, work)
    rows = [ARITHMETIC, *(grid.Cell(*cell).row(grid.ENTRANTS) for cell in cells)]
    return [with_peers(row, arguments.peers) for row in rows]


def publish(blocks: dict[str, str], pictures: dict[str, str]) -> None:
    page = DOCS / "performance.md"
    content = page.read_text()
    for name, block in blocks.items():
        before, opening, rest = content.partition(f"<!-- {name} -->\n")
        _, closing, after = rest.partition(f"<!-- end of {name} -->")
        if not closing:
            raise Failure(f"{page} has no place for {name}")
        unpadded = re.sub(r"-{4,}", "---", re.sub(r" +", " ", block))
        content = f"{before}{opening}\n{unpadded}\n{closing}{after}"
    page.write_text(content)
    (DOCS / "charts").mkdir(exist_ok=True)
    for name, picture in pictures.items():
        (DOCS / "charts" / f"{name}.svg").write_text(picture)


def main() -> int:
    arguments = parse_arguments()
    # A check does not download and compile crates unless --peers asks for that.
    with_tokio = (not arguments.check or arguments.peers is not None
                  or cargo.executable(arguments.build).is_file())
    runner, names = Runner(arguments.build, with_tokio), arguments.names
    chosen = {section: [with_peers(row, arguments.peers) for row in rows
                        if section in names or row.name in names]
              for section, rows in SECTIONS.items()}
    chosen_rows = [row for rows in chosen.values() for row in rows]
    if arguments.check:
        return check(runner, chosen_rows + (grid_checks(arguments) if "grid" in names else []))

    blocks: dict[str, str] = {}
    pictures: dict[str, str] = {}

    def add(name: str, block: str) -> None:
        blocks[name] = block
        print(block, flush=True)

    add("machine", describe_machine(runner))
    if "grid" in names or chosen["everyday"] or chosen["bulk"]:
        add("work", calibrate(runner, arguments.peers))
    for section, rows in chosen.items():
        if outcomes := measure(runner, rows, arguments.repeats):
            add(section, tables.outcome_table(outcomes))
            if section in CHARTED:
                pictures[section] = charts.bars(outcomes)
    details = ""
    if "grid" in names:
        entrants = with_peers(replace(ARITHMETIC, entrants=grid.ENTRANTS), arguments.peers).entrants
        measured = grid.measure(runner, arguments.shapes, arguments.capacities, arguments.work,
                                entrants, arguments.repeats or 5)
        gains = grid_report.gain_tables(measured)
        print(gains)
        summary = grid_report.summary(measured)
        print(summary)
        blocks["grid"] = f"{grid_report.PICTURE_LINK}\n"
        pictures["grid"] = grid_report.heat_map(measured)
        details = f"\n{gains}\n{summary}\n{grid_report.times_table(measured)}"
    if "micro" in names:
        add("micro", tables.micro_table(runner.micro(0.1, arguments.repeats or 5)))
    if "sweep" in names:
        rows = [ROWS[name] for name in names if name in ROWS] or list(ROWS.values())
        rows = [swept(row) for row in rows if row.sweep_size]
        pictures["sweep"] = charts.sweep(measure(runner, rows, arguments.repeats))

    results = arguments.build / "bench" / "results"
    results.mkdir(exist_ok=True)
    (results / "tables.md").write_text("\n".join(blocks.values()) + details)
    for name, picture in pictures.items():
        (results / f"{name}.svg").write_text(picture)
    print(f"Tables and charts are in {results}")
    if arguments.publish:
        publish(blocks, pictures)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Failure as error:
        sys.exit(f"bench: {error}")
