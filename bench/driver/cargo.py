"""Builds the tokio peer."""

from __future__ import annotations

import re
import shutil
import sys
from pathlib import Path

from commands import output_of
from model import Failure

SOURCES = Path(__file__).resolve().parent.parent / "peers" / "tokio"
PROGRAM = "tokio-workloads"
OLDEST_CARGO = (1, 85)


def find_cargo() -> tuple[str, str] | None:
    """The path and version of cargo, if it runs and is new enough."""
    path = shutil.which("cargo")
    try:
        version = re.search(r"(\d+)\.(\d+)\.\d+", output_of([path, "--version"])) if path else None
    except Failure:
        return None
    if path and version and (int(version[1]), int(version[2])) >= OLDEST_CARGO:
        return path, version[0]
    return None


def executable(build: Path) -> Path:
    return build / "bench" / "tokio" / "target" / "release" / PROGRAM


def build_peer(build: Path) -> Path | None:
    """None without cargo or the crates. It builds a copy, since cargo writes beside the sources."""
    cargo = find_cargo()
    if not cargo:
        return None
    copy = build / "bench" / "tokio"
    shutil.copytree(SOURCES, copy, dirs_exist_ok=True,
                    ignore=shutil.ignore_patterns("target", "Cargo.lock"))
    try:
        output_of([cargo[0], "fetch"], directory=copy)
    except Failure as failure:
        print(f"tokio is skipped: {failure}", file=sys.stderr)
        return None
    output_of([cargo[0], "build", "--release", "--offline", "--target-dir", "target"],
              directory=copy, limit=900)
    return executable(build)
