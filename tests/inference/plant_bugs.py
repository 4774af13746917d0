#!/usr/bin/env python3
"""Plants bugs in `polder cc`, one at a time, and checks that generated programs catch each."""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple

from compare import BATCH, HERE, Batch

SOURCES = HERE.parents[1] / "compiler/infer"


class Bug(NamedTuple):
    name: str
    file: str
    right: str
    wrong: str
    with_malloc: bool = False


BUGS = [
    Bug("casts are followed", "model.c", "!is_harmless_use(LLVMGetUser(use))", "0"),
    Bug("numbers are no pointers", "graph.c", "else if (node->flags & POINTER)", "else if (0)"),
    Bug("memcpy copies no pointer", "graph.c", "done < size; done += step", "0; done += step"),
    Bug("escape stops at fields", "graph.c", "i < node->field_count; i++)\n        escape", "0;)escape"),
    Bug("members never overrun", "graph.c", "may_leave_member(node) ||", "(may_leave_member(node) && 0) ||"),
    Bug("no copy leaves a member", "model.c", "? may_copy_tail(", "? 0 && may_copy_tail("),
    Bug("unknown code keeps nothing", "model.c", "if (used)", "if (0)"),
    Bug("varargs keep nothing", "calls.c", "        else\n            escape(", "        else if (0)\n escape("),
    Bug("%p prints no address", "library_calls.c", "if (!is_plain)", "if (0)"),
    Bug("phis use nothing", "liveness.c", "if (from && LLVMGetIncomingValue", "if (0 && LLVMGetIncomingValue"),
    Bug("any store overwrites all", "liveness.c", "size >= (int64_t)", "size + 99 >= (int64_t)"),
    Bug("lifetimes ignore channels", "plan.c", "plan->reach |= reach_of(node->message);", ""),
    Bug("no link to pol_global()", "plan.c", "slot->links_global = true;", ";"),
    Bug("no link to collected regions", "slots.c", "if (matters &&", "if (0 && matters &&"),
    Bug("shared variables die early", "plan.c", "pinned |= node->plan.reach;", ";"),
    Bug("a sent message is dead", "plan.c", "parcel && liveness->after[i] &", "0 && liveness->after[i] &"),
    Bug("any message is fresh", "parcels.c", "if (!why && obstacle_in(parcel, node))", "if (0)"),
    Bug("channels in transit are scanned", "parcels.c", "if (node->message.node)", "if (0)"),
    Bug("calls keep nothing young", "merges.c", "return call_only_looks(user, value);", "return 1;"),
    Bug("stores keep nothing young", "merges.c", "if (user->opcode != LLVMPHI)", "if (user->opcode != LLVMPHI && user->opcode != LLVMStore)"),
    Bug("tables never change", "prepare.c", "is_known = find_in_store(", "is_known = 1 || find_in_store("),
    Bug("callers protect nothing", "plan.c", "others = close_over(planner, others);", "others = 0;"),
    Bug("goroutines hold nothing", "transform.c", "if (slot && map_put(&known, slot", "if (0 && map_put(&known, slot"),
    Bug("one round for recursion", "program.c", "&& !caller->is_stale)", "&& 0)"),
    Bug("setjmp returns once", "program.c", "else if (returns_twice(value->ref))", "else if (0 && returns_twice(value->ref))"),
    Bug("arenas end too early", "plan.c", "plan->reach |= next->plan.reach;", "", True),
    Bug("frees are not dropped", "transform.c", "kind >= LIB_LIBC_MALLOC)", "kind >= LIB_LIBC_MALLOC && kind != LIB_LIBC_FREE)", True),
]  # fmt: skip


def build_with(build: Path, bug: Bug, directory: Path) -> Path:
    """The driver finds Polder from where it is, so the result lies beside the real one."""
    source = SOURCES / bug.file
    text = source.read_text()
    if text.count(bug.right) != 1:
        sys.exit(f"{bug.name}: {source} should have {bug.right!r} once")
    planted = directory / bug.file
    planted.write_text(text.replace(bug.right, bug.wrong))
    commands = json.loads((build / "compile_commands.json").read_text())
    entry = next(each for each in commands if (build / each["file"]).resolve() == source)
    flags = [word for word in shlex.split(entry["command"]) if word.startswith(("-I", "-D"))]
    objects = [each for each in (build / "compiler/cc/polder-cc.p").glob("*.o")]
    objects.remove(build / entry["output"])
    llvm = subprocess.check_output(["llvm-config-19", "--cppflags", "--ldflags", "--libs"], text=True)
    driver = build / "compiler/cc/polder-cc-with-bug"
    subprocess.run(["cc", "-w", *flags, planted, *objects, *llvm.split(), "-o", driver], cwd=build, check=True)
    return driver


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("names", nargs="*", help="plant only the bugs whose names have these words")
    parser.add_argument("--count", type=int, default=10 * BATCH, help="the most programs for a bug")
    options = parser.parse_args()
    build = options.build.resolve()
    batch = cache(lambda first, with_malloc: Batch(build, first, BATCH, with_malloc))
    missed = 0
    for bug in BUGS:
        if options.names and not any(word in bug.name for word in options.names):
            continue
        with tempfile.TemporaryDirectory() as directory:
            driver = build_with(build, bug, Path(directory))
        firsts = range(0, options.count, BATCH)
        results = (batch(first, bug.with_malloc).differences([str(driver)], Counter()) for first in firsts)
        caught = next((lines[0] for lines in results if lines), None)
        driver.unlink()
        missed += caught is None
        print(f"{bug.name}: {caught[:100] if caught else 'NOT CAUGHT'}", flush=True)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
