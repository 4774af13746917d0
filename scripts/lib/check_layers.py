#!/usr/bin/env python3
"""Checks that includes go one way, down the list of LAYERS.

A file includes only from its own folder, the layers below it and public headers. A public header
includes only public headers. Run it from the root of the checkout.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

# Lowest first. Folders that share a layer do not include each other. A folder that is not listed
# counts as part of the one around it.
LAYERS = [
    ["platform"],
    ["sched"],
    ["sched/stacks", "sched/seeded", "sched/sync"],
    ["sched/threads"],
    ["sched/suspend"],
    ["sched/observe"],
    ["runtime/heap"],
    ["runtime"],
    ["channels"],
    ["io"],
    ["preload"],
    ["tools/common"],
    ["tools/cc", "tools/report", "tools/stress"],
    ["tools/scale"],
    ["tools/leaks"],
    ["tools"],
]
HEIGHTS = {folder: height for height, layer in enumerate(LAYERS) for folder in layer}

# Headers that only these files may include.
PRIVATE = {
    "sched/threads/pool_private.h": [
        "sched/threads/pool.c",
        "sched/threads/assign.c",
        "sched/threads/thread_lists.c",
        "sched/threads/chores.c",
        "sched/threads/orders.c",
    ],
}

# The only headers of these folders that others may include. Regions and the collector call each
# other, so neither can be the lower layer.
GATEWAYS = {
    "runtime/gc": "runtime/gc/for_regions.h",
    "runtime/region": "runtime/region/for_gc.h",
}

INCLUDE = re.compile(r'\s*#\s*include\s*([<"])([^>"]+)[>"]')


def folder_of(path: Path) -> str:
    """The innermost listed folder around the file, or else its top-level one."""
    return next((str(p) for p in path.parents if str(p) in HEIGHTS), path.parts[0])


def is_public(name: str, includer: Path) -> bool:
    is_sibling = includer.parts[0] == "include" and (includer.parent / name).is_file()
    return is_sibling or Path("include", name).is_file()


def may_include(folder: str, other: str) -> bool:
    if folder not in HEIGHTS or other not in HEIGHTS:
        return False
    return other == folder or HEIGHTS[other] < HEIGHTS[folder]


def complaint(source: Path, bracket: str, name: str) -> str:
    """Empty if the include is in order."""
    folder = folder_of(source)
    if name == "errno.h" and source.parts[0] not in ("include", "tools"):
        return "include polder/base.h, whose errno is safe across a switch"
    if ".." in Path(name).parts:
        return f"name {name} from the root of the checkout"
    if name in PRIVATE and str(source) not in PRIVATE[name]:
        return f"{name} is private to {', '.join(PRIVATE[name])}"
    home = str(Path(name).parent)
    is_inside = str(source.parent) == home or (folder, home) == ("preload", "runtime/gc")
    if home in GATEWAYS and name != GATEWAYS[home] and not is_inside:
        return f"{home}/ may be used only through {GATEWAYS[home]}"
    if source.parts[0] == "extras":
        allowed = bracket == "<" or (source.parent / name).is_file()
        return "" if allowed else f"extras/ may include only its own and public headers, not {name}"
    if Path(name).is_file():
        allowed = may_include(folder, folder_of(Path(name)))
        return "" if allowed else f"{folder}/ may not include {name}"
    if bracket == '"' and not is_public(name, source):
        return f"name {name} from the root of the checkout"
    return ""


def violations(directory: str) -> Iterator[str]:
    for source in sorted(Path(directory).rglob("*.[chS]")):
        for number, line in enumerate(source.read_text().split("\n"), 1):
            match = INCLUDE.match(line)
            if match and (text := complaint(source, *match.groups())):
                yield f"{source}:{number}: {text}"


def main() -> int:
    directories = ["include", "extras", *(folder for folder in HEIGHTS if "/" not in folder)]
    found = [violation for directory in directories for violation in violations(directory)]
    for violation in found:
        print(violation, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
