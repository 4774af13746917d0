"""What the checks in this directory share."""

import os
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence


def run(command: Sequence[str], **variables: str) -> subprocess.CompletedProcess[str]:
    """Runs a command with more variables in its environment. Its two outputs are joined."""
    return subprocess.run(
        command,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        timeout=600,
        check=False,
    )


def expect(result: subprocess.CompletedProcess[str], status: int, *texts: str) -> str:
    """Checks the exit status and that each text was printed, and returns the output."""
    missing = [text for text in texts if text not in result.stdout]
    assert result.returncode == status and not missing, (
        f"{result.args} gave status {result.returncode}; wanted {status} and {missing}\n"
        f"{result.stdout[-4000:]}"
    )
    return result.stdout


def run_checks(checks: Iterable[tuple[str, Callable[[], None]]]) -> None:
    """Runs every check, prints the totals and exits."""
    passed = failed = 0
    for name, check in checks:
        try:
            check()
            passed += 1
        except AssertionError:
            print(f"FAILED {name}\n{traceback.format_exc()}")
            failed += 1
    print(f"{passed} passed, {failed} failed")
    sys.exit(1 if failed or not passed else 0)
