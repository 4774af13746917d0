#!/usr/bin/env python3
"""Checks that each bug is found within 1,000 seeds and replays, and that its twin is not flagged.

usage: check_bugs.py [--table] POLDER BUGS...

--table prints the table of docs/internals/stress.md instead.
"""

import re
import shlex
import sys
from functools import partial

from checks import expect, run, run_checks

SEEDS = 1000
REPLAYS = 100
PLAIN_RUNS = 100
polder, *programs = [word for word in sys.argv[1:] if word != "--table"]


def first_seed(output: str) -> str:
    found = re.search(r"^POLDER_SEED=(\d+) ", output, re.MULTILINE)
    assert found, output
    return found[1]


def network(name: str) -> list[str]:
    """The option of polder stress for the network that a program needs."""
    return ["--simulate"] if name.startswith("net_") else []


def check_bug(bugs: str, name: str, symptom: str) -> None:
    debug = "leaks,simulate" if network(name) else "leaks"
    hunt = run([polder, "stress", *network(name), "--runs", str(SEEDS), "--steps", "0", "--", bugs, name])
    seed = first_seed(expect(hunt, 1, symptom))
    assert "went differently" not in hunt.stdout, hunt.stdout

    # The seed alone replays it, and so does the line with the shrunk schedule.
    line = shlex.split(hunt.stdout.splitlines()[-1])
    shrunk = dict(word.split("=", 1) for word in line if word.startswith("POLDER_"))
    assert "POLDER_SCHEDULE" in shrunk, hunt.stdout
    by_seed = {"POLDER_SEED": seed, "POLDER_DEBUG": debug}
    for variables, replays in (shrunk, REPLAYS), (by_seed, REPLAYS // 10):
        outcomes = set()
        for _ in range(replays):
            replay = run([bugs, name], **variables)
            assert replay.returncode != 0 and symptom in replay.stdout, replay.stdout
            outcomes.add(re.sub(r"0x[0-9a-f]{8,}", "ADDRESS", replay.stdout))
        assert len(outcomes) == 1, outcomes

    expect(run([bugs, name, "explore"]), 1, f"POLDER_SEED={seed}\n")
    assert any(
        run([bugs, name], POLDER_SEED=str(other), POLDER_DEBUG=debug).returncode == 0
        for other in range(1, SEEDS)
    ), "it fails under every schedule"

    expect(run([bugs, name, "fixed", "explore"]), 0)
    expect(run([polder, "stress", "--runs", "10", "--unseeded", "--", bugs, name, "fixed"]), 0)


def failure_rate(output: str) -> str:
    found = re.search(r"(\d+) of (\d+) runs failed", output)
    return f"{100 * int(found[1]) / int(found[2]):.1f}%" if found else "0"


def shrunk_length(output: str) -> str:
    found = re.search(r"^--- forced switches and faults: (\d+)", output, re.MULTILINE)
    return found[1] if found else "0"


def print_table() -> None:
    print("| Program | First failing seed | Seeds that fail | Shrunk to | Plain runs that fail |")
    print("|---|--:|--:|--:|--:|")
    count = [polder, "stress", "--runs", str(SEEDS), "--keep-going", "--steps", "0"]
    for bugs, name, _ in listed:
        seeded = run([*count, *network(name), "--", bugs, name]).stdout
        plain = run([*count, "--unseeded", "--jobs=1", f"--runs={PLAIN_RUNS}", "--", bugs, name]).stdout
        cells = first_seed(seeded), failure_rate(seeded), shrunk_length(seeded), failure_rate(plain)
        print(f"| `{name}` |", " | ".join(cells), "|")


listed = [
    (program, *line.split(" ", 1))
    for program in programs
    for line in expect(run([program, "--list"]), 0).splitlines()
]
assert len(listed) >= 25
if "--table" in sys.argv:
    print_table()
else:
    run_checks((name, partial(check_bug, bugs, name, symptom)) for bugs, name, symptom in listed)
