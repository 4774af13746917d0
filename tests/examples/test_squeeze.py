#!/usr/bin/env python3
"""Compares examples/squeeze, whose path is in $SQUEEZE, with Python's zlib."""

import os
import random
import resource
import subprocess
import sys
import zlib
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "harness"))
from script_tests import InScratch, main


def allow_few_files() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))


def squeeze(paths: list[Path]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [os.environ["SQUEEZE"], *paths],
        env={**os.environ, "POLDER_WORKERS": "4"},
        preexec_fn=allow_few_files,
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )


def line_for(path: Path) -> str:
    data = path.read_bytes()
    return f"{len(data)} {len(zlib.compress(data))} {path}\n"


class Squeeze(InScratch):
    def test_sizes_agree_with_zlib(self) -> None:
        noise = random.Random(1).randbytes(200_000)
        contents = [b"", b"x", b"dike " * 50_000, noise, noise[:65536]]
        paths = [self.file(str(len(data)), data) for data in contents]
        result = squeeze(paths)
        self.assertEqual((result.returncode, result.stdout), (0, "".join(map(line_for, paths))))

    def test_failed_jobs_are_named_and_leak_no_file(self) -> None:
        good = self.file("good", b"polder")
        result = squeeze([self.dir] * 100 + [self.dir / "missing", good])
        self.assertEqual((result.returncode, result.stdout), (1, line_for(good)))
        self.assertEqual(result.stderr.count("Is a directory"), 100)
        self.assertIn("missing: No such file", result.stderr)


if __name__ == "__main__":
    main()
