#!/usr/bin/env python3
"""Adds up the cases in Meson's JSON test logs: count_tests.py LOG...

One Meson test may be a whole suite. Its own closing lines then say how many cases it ran.
Those that failed are named before the total, so that the end of a long log is enough to go by.
"""

import json
import re
import sys
from collections import Counter
from pathlib import Path

CMOCKA_TOTAL = re.compile(r"^\[  (PASSED|FAILED|SKIPPED) +\] (\d+) test\(s\)", re.MULTILINE)
PLAIN_TOTAL = re.compile(r"^(\d+) passed, (\d+) failed(?:, (\d+) skipped)?$", re.MULTILINE)
FAILURE = re.compile(r"^\[  FAILED  \] \D|error: Failure!|^(FAIL|ERROR)\b|Error: ")
LINES_OF_A_FAILURE = 6


def gist_of(output: str) -> list[str]:
    """The lines that name what failed, or else the last ones."""
    lines = [line[:200] for line in output.splitlines() if line.strip()]
    telling = list(dict.fromkeys(line for line in lines if FAILURE.search(line)))
    return telling[:LINES_OF_A_FAILURE] or lines[-LINES_OF_A_FAILURE:]


def cases_of(result: str, output: str) -> Counter[str]:
    cases: Counter[str] = Counter()
    for outcome, count in CMOCKA_TOTAL.findall(output):
        cases[outcome.lower()] += int(count)
    for passed, failed, skipped in PLAIN_TOTAL.findall(output)[-1:]:
        cases.update(passed=int(passed), failed=int(failed), skipped=int(skipped or 0))

    verdict = {"OK": "passed", "EXPECTEDFAIL": "passed", "SKIP": "skipped"}.get(result, "failed")
    if not cases or (verdict == "failed" and not cases["failed"]):
        cases[verdict] += 1
    return cases


def main(logs: list[str]) -> int:
    total: Counter[str] = Counter()
    for log in map(Path, logs):
        if not log.exists():
            print(f"{log} is missing: its tests did not run", file=sys.stderr)
            total["failed"] += 1
            continue
        for line in log.read_text(errors="replace").split("\n"):
            if line:
                test = json.loads(line)
                output = f"{test['stdout']}\n{test.get('stderr', '')}"
                cases = cases_of(test["result"], output)
                total += cases
                if cases["failed"]:
                    print(f"{log}: {test['name']}: {test['result']}", *gist_of(output), sep="\n  ")
    skipped = f", {total['skipped']} skipped" if total["skipped"] else ""
    print(f"{total['passed']} passed, {total['failed']} failed{skipped}")
    return 1 if total["failed"] else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
