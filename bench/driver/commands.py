"""Running other programs, with none of the caller's tuning."""

from __future__ import annotations

import os
import re
import subprocess
from pathlib import Path

from model import Failure

TIME_LIMIT = 120


def default_environment() -> dict[str, str]:
    """Ours, without the variables that would tune an entrant."""
    tuning = re.compile(r"POLDER_|BENCH_|TOKIO_|GC_|MIMALLOC_|GO(GC|MAXPROCS|MEMLIMIT|DEBUG)$")
    return {name: value for name, value in os.environ.items() if not tuning.match(name)}


def output_of(command: list[str], environment: dict[str, str] | None = None,
              directory: Path | None = None, limit: float = TIME_LIMIT) -> str:
    try:
        done = subprocess.run(command, env=default_environment() | (environment or {}),
                              cwd=directory, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired as expired:
        raise Failure(f"{' '.join(command)} took more than {limit} s") from expired
    if done.returncode != 0:
        raise Failure(f"{' '.join(command)} ended with status {done.returncode}\n{done.stderr}")
    return done.stdout
