#!/usr/bin/env python3
"""Adds up the cases in Meson's JSON test logs: count_tests.py LOG...

One Meson test may be a whole suite. Its own closing lines then say how many cases it ran.
"""

import json
import re
import sys
from collections import Counter
from pathlib import Path

CMOCKA_TOTAL = re.compile(r"^\[  (PASSED|FAILED|SKIPPED) +\] (\d+) test\(s\)", re.MULTILINE)
PLAIN_TOTAL = re.compile(r"^(\d+) passed, (\d+) failed(?:, (\d+) skipped)?$", re.MULTILINE)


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
                total += cases_of(test["result"], f"{test['stdout']}\n{test.get('stderr', '')}")
    skipped = f", {total['skipped']} skipped" if total["skipped"] else ""
    print(f"{total['passed']} passed, {total['failed']} failed{skipped}")
    return 1 if total["failed"] else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
