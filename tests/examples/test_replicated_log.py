#!/usr/bin/env python3
"""The replicated log has a bug that only a partition shows."""

import os
import re
import subprocess
import sys
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "harness"))
from script_tests import main

polder, log = os.environ["POLDER"], os.environ["REPLICATED_LOG"]


def run(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=280, check=False
    )


def hunt(*options: str) -> subprocess.CompletedProcess[str]:
    return run(polder, "stress", "--simulate", "--runs", "200", "--", log, *options)


class ReplicatedLog(unittest.TestCase):
    def test_planted_bug_is_found_and_replays(self) -> None:
        result = hunt()
        self.assertEqual(result.returncode, 1, result.stdout)
        fork = re.search(r"the logs have forked: .*", result.stdout)
        lines = re.findall(r"^POLDER_.*replicated_log$", result.stdout, re.MULTILINE)
        assert fork and lines, result.stdout
        self.assertIn(fork[0], run("sh", "-c", lines[0]).stdout)

    def test_mended_log_passes(self) -> None:
        result = hunt("--fixed")
        self.assertEqual(result.returncode, 0, result.stdout)

    def test_bug_needs_a_partition(self) -> None:
        result = hunt("--no-partitions")
        self.assertEqual(result.returncode, 0, result.stdout)

    def test_plain_run_says_how_to_simulate(self) -> None:
        result = run(log)
        self.assertEqual(result.returncode, 2)
        self.assertIn("polder stress --simulate", result.stdout)


if __name__ == "__main__":
    main()
