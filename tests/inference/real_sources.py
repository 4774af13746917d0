#!/usr/bin/env python3
"""Builds C from Debian's packages with clang and with `polder cc --malloc`, and compares the two.

It fails if any output differs, or if the peak of memory doubles. It needs zlib1g-dev, uthash-dev and
libstb-dev, and with --instructions valgrind, by which more than 5% more of them fail it too.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from compare import HERE

ZLIB = Path("/usr/share/doc/zlib1g-dev/examples")
UTHASH = Path("/usr/share/doc/uthash-dev/examples")


class Subject(NamedTuple):
    source: Path
    arguments: str = ""
    flags: str = ""


SUBJECTS = [
    Subject(ZLIB / "enough.c", "150 8 13"),
    Subject(ZLIB / "example.c", flags="-lz"),
    Subject(ZLIB / "fitblk.c", "20000 <text", "-lz"),
    Subject(ZLIB / "gun.c", "<text.gz", "-lz"),
    Subject(ZLIB / "gznorm.c", "<text.gz", "-lz"),
    Subject(ZLIB / "minigzip.c", "<text", "-lz"),
    Subject(ZLIB / "zpipe.c", "<text", "-lz"),
    Subject(ZLIB / "zran.c", "text.gz", "-DTEST -lz"),
    Subject(HERE / "stb_user.c", flags="-lm -Dtypeof=__typeof__"),
    *(Subject(each) for each in sorted(UTHASH.glob("test*.c"))),
]


class Outcome(NamedTuple):
    output: bytes
    peak_kib: int
    instructions: int


def outcome(subject: Subject, directory: str, counts: bool) -> Outcome:
    def shell(wrapper: str) -> subprocess.CompletedProcess[bytes]:
        command = f"timeout 100 {wrapper} ./program {subject.arguments} </dev/null"
        command = command.removesuffix(" </dev/null") if "<" in subject.arguments else command
        return subprocess.run(command, shell=True, cwd=directory, capture_output=True)

    done = shell("time -q -f %M -o peak")
    counted = shell("valgrind --tool=cachegrind --cache-sim=no").stderr if counts else b"refs: 0"
    return Outcome(
        done.stdout + done.stderr + bytes([done.returncode % 256]),
        int(Path(directory, "peak").read_text()),
        int(re.findall(rb"refs: +([\d,]+)", counted)[0].replace(b",", b"")),
    )


def compare(subject: Subject, polder: Path, directory: str, counts: bool) -> bool:
    outcomes = []
    for compiler in (["clang-19"], [str(polder), "cc", "--malloc", "--explain"]):
        command = [*compiler, "-O2", "-w", str(subject.source), *subject.flags.split(), "-o", "program"]
        built = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=True)
        outcomes.append(outcome(subject, directory, counts))
    before, after = outcomes
    remarks = re.findall(r"(.*): remark: (.*)", built.stderr)
    sites, taken = {site for site, _ in remarks}, {site for site, text in remarks if "region" in text}
    memory = after.peak_kib / before.peak_kib
    work = after.instructions / before.instructions if counts else 1
    is_same = before.output == after.output
    print(
        f"{subject.source.name}: {len(taken)} of {len(sites)} sites in regions, {memory:.2f} of the memory"
        + f", {work:.3f} of the instructions" * counts
        + ", OUTPUT DIFFERS" * (not is_same),
        flush=True,
    )
    return is_same and memory <= 2 and work <= 1.05


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("pattern", nargs="?", default="", help="only sources whose paths match")
    parser.add_argument("--instructions", action="store_true")
    options = parser.parse_args()
    subjects = [each for each in SUBJECTS if re.search(options.pattern, str(each.source))]
    polder = options.build.resolve() / "tools/polder"
    with tempfile.TemporaryDirectory() as directory:
        subprocess.run("seq 300000 >text; gzip -k text", shell=True, cwd=directory, check=True)
        passed = [compare(each, polder, directory, options.instructions) for each in subjects]
    print(f"{sum(passed)} of {len(passed)} pass")
    return 0 if passed and all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
