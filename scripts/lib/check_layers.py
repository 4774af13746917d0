#!/usr/bin/env python3
"""Checks that includes go one way: platform <- sched <- runtime <- channels <- io.

A layer includes only itself, the layers below it and public headers. A public header includes
only public headers. Run it from the root of the checkout.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = ["platform", "sched", "runtime", "channels", "io"]
INCLUDE = re.compile(r'\s*#\s*include\s*([<"])([^>"]+)[>"]')


def is_public(name: str, includer: Path) -> bool:
    is_sibling = includer.parts[0] == "include" and (includer.parent / name).is_file()
    return is_sibling or Path("include", name).is_file()


def violations(directory: str, allowed: list[str]) -> Iterator[str]:
    for source in sorted(Path(directory).rglob("*.[chS]")):
        for number, line in enumerate(source.read_text().split("\n"), 1):
            match = INCLUDE.match(line)
            if not match:
                continue
            bracket, name = match.groups()
            place = f"{source}:{number}"
            if name == "errno.h" and directory != "include":
                yield f"{place}: include polder/base.h, whose errno is safe across a switch"
            elif ".." in Path(name).parts:
                yield f"{place}: name {name} from the root of the checkout"
            elif Path(name).is_file():
                if Path(name).parts[0] not in allowed:
                    yield f"{place}: {directory}/ may not include {name}"
            elif bracket == '"' and not is_public(name, source):
                yield f"{place}: name {name} from the root of the checkout"


def main() -> int:
    found = list(violations("include", []))
    for height, layer in enumerate(LAYERS):
        found += violations(layer, LAYERS[: height + 1])
    for violation in found:
        print(violation, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
