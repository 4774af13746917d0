#!/usr/bin/env python3
"""Runs the example that NATS_JOBS names, with a broker of its own."""

import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT / "tests" / "harness"), str(ROOT / "scripts" / "lib")]
from nats_broker import PATIENCE, SERVER, Broker
from script_tests import InScratch, main


class NatsJobs(InScratch):
    def setUp(self) -> None:
        if not SERVER:
            self.skipTest("nats-server is not installed")
        super().setUp()
        self.broker = Broker().__enter__()
        self.addCleanup(self.broker.__exit__)
        self.command = [os.environ["NATS_JOBS"], self.broker.url]

    def add(self, text: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run([*self.command, "add"], input=text, text=True, capture_output=True,
                              timeout=PATIENCE)

    def test_worker_does_each_line_and_ends_with_the_broker_down(self) -> None:
        self.assertEqual(self.add("\n".join(f"line {n}" for n in range(200))).returncode, 0)
        with subprocess.Popen([*self.command, "work"], stdout=subprocess.PIPE, text=True) as worker:
            try:
                assert worker.stdout
                lines = {worker.stdout.readline() for _ in range(200)}
                self.broker.stop()
                began = time.monotonic()
                worker.terminate()
                self.assertEqual(worker.wait(PATIENCE), 0)
                self.assertLess(time.monotonic() - began, 2)
            finally:
                worker.kill()
        self.assertEqual(lines, {f"LINE {n}\n" for n in range(200)})

    def test_adding_without_a_broker_fails(self) -> None:
        self.broker.stop()
        result = self.add("lost\n")
        self.assertEqual(result.returncode, 1)
        self.assertIn("cannot connect to the broker", result.stderr)


if __name__ == "__main__":
    main()
