#!/usr/bin/env python3
"""Times the inference on one generated file of each given number of lines.

The yardstick is the CPU time of `clang -O2 -c` for the same file, unless that would take too long.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

GENERATOR = Path(__file__).resolve().parents[2] / "tests/inference"
sys.path.append(str(GENERATOR))
import generator

LONGEST_YARDSTICK = 200_000


def cpu_seconds(command: list[str | Path]) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, check=True)
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("lines", type=int, nargs="*", default=[100_000, 1_000_000])
    options = parser.parse_args()
    lines_in_each = generator.batch(0, 200, False).count("\n") / 200
    with tempfile.TemporaryDirectory() as directory:
        source, output = Path(directory, "large.c"), Path(directory, "large")
        for lines in options.lines:
            text = generator.batch(0, round(lines / lines_in_each), False)
            source.write_text(text)
            print(f"{len(text.splitlines()):,} lines", flush=True)
            common: list[str | Path] = ["-w", f"-I{GENERATOR}", source, "-o", output]
            if lines <= LONGEST_YARDSTICK:
                include = f"-I{GENERATOR.parents[1] / 'include'}"
                print(f"clang -O2 -c: {cpu_seconds(['clang-19', '-O2', '-c', include, *common]):.1f} s", flush=True)
            # The inference does the same at every level, and this one generates code soonest.
            cpu_seconds([options.build / "tools/polder", "cc", "--time", "-O0", GENERATOR / "unseen.c", *common])


if __name__ == "__main__":
    main()
