#!/usr/bin/env python3
"""Compiles and runs every whole program in the manual, docs/internals/ included.

A whole program is a ```c or ```cpp block that defines main. It is built as a user would build it,
through pkg-config, and must exit with 0. A comment on the line before the block can ask for more or
less:

    <!-- prints: REGEX -->    it must also print this
    <!-- fails: REGEX -->     it must fail, printing this
    <!-- compile only -->

If CANCEL_ALL names the library of tests/harness/cancel_all.c, it must not spin under that either.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from manual_pages import ROOT, manual_pages

BLOCK = re.compile(
    r"^(?:<!-- (prints|fails|compile only):? ?([^\n]*?) ?-->\n+)?```(c|cpp)\n(.*?)^```",
    re.MULTILINE | re.DOTALL,
)
TIMEOUT_SECONDS = 60


@dataclass
class Program:
    page: Path
    line: int
    directive: str | None
    pattern: str
    language: str
    source: str


def programs_of(page: Path) -> list[Program]:
    text = page.read_text()
    return [
        Program(
            page, text.count("\n", 0, block.start(4)) + 1, block[1], block[2] or "", block[3], block[4]
        )
        for block in BLOCK.finditer(text)
        if "int main(" in block[4]
    ]


def run(command: list[str], directory: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        cwd=directory,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        timeout=TIMEOUT_SECONDS,
    )


def complaint_once_cancelled(directory: str) -> str | None:
    library = os.environ.get("CANCEL_ALL")
    try:
        output = run(["env", f"LD_PRELOAD={library}", "./app"], directory).stdout if library else ""
    except subprocess.TimeoutExpired:
        return f"did not end in {TIMEOUT_SECONDS} s once cancelled"
    return output if "cancel_all: a loop spins" in output else None


def complaint(program: Program, flags: list[str], directory: str) -> str | None:
    source = f"app.{program.language}"
    Path(directory, source).write_text(program.source)
    compiler = ["cc"] if program.language == "c" else ["c++", "-std=c++17"]
    warnings = ["-Wall", "-Werror"]
    built = run([*compiler, "-O2", "-g", *warnings, source, "-o", "app", *flags], directory)
    if built.returncode != 0:
        return f"does not compile\n{built.stdout}"
    if program.directive == "compile only":
        return None
    try:
        ran = run(["./app"], directory)
    except subprocess.TimeoutExpired:
        return f"did not end in {TIMEOUT_SECONDS} s"
    if (ran.returncode != 0) != (program.directive == "fails"):
        return f"exited with {ran.returncode}\n{ran.stdout}"
    if not re.search(program.pattern, ran.stdout, re.DOTALL):
        return f"did not print /{program.pattern}/\n{ran.stdout}"
    return complaint_once_cancelled(directory)


def main() -> int:
    query = [os.environ.get("PKG_CONFIG", "pkg-config"), "--cflags", "--libs", "polder"]
    flags = shlex.split(subprocess.check_output(query, text=True))
    programs = [program for page in manual_pages() for program in programs_of(page)]
    failed = 0
    for program in programs:
        with tempfile.TemporaryDirectory() as directory:
            problem = complaint(program, flags, directory)
        print(f"{program.page.relative_to(ROOT)}:{program.line}: {problem or 'ok'}")
        failed += problem is not None
    print(f"{len(programs) - failed} passed, {failed} failed")
    return 1 if failed or not programs else 0


if __name__ == "__main__":
    sys.exit(main())
