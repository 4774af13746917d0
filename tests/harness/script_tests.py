"""What the tests that are written in Python share."""

import shutil
import sys
import tempfile
import unittest
from pathlib import Path
from typing import NoReturn


class InScratch(unittest.TestCase):
    """Gives each test an empty directory."""

    def setUp(self) -> None:
        self.dir = Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, self.dir)

    def file(self, name: str, content: bytes) -> Path:
        path = self.dir / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path


def main() -> NoReturn:
    """Runs the tests that the command line names, and prints the line that is counted."""
    outcome = unittest.main(exit=False).result
    failed, skipped = len(outcome.failures) + len(outcome.errors), len(outcome.skipped)
    passed = max(0, outcome.testsRun - failed - skipped)
    print(f"{passed} passed, {failed} failed, {skipped} skipped")
    sys.exit(1 if failed else 0)
