"""gdb commands for programs that use Polder, live or from a core file: `help polder`.

They only read memory, by the table of layouts that the library carries (runtime/debugger.c), so they
need no debug information and no symbols.
A core file's registers cannot be set, so a goroutine that is on no thread is
shown by an unwinder which says that the goroutine's saved context called the newest frame.
"""

import contextlib
import itertools
import os
import re
import struct
from typing import Any, BinaryIO, Callable, Dict, Iterator, List, NamedTuple, Optional, Tuple

import gdb  # type: ignore[import]
import gdb.unwinder  # type: ignore[import]

Value = Any
GC_KINDS = ["plain", "moving", "fixed"]
HOLDERS_SHOWN = 8
LAYOUT_ENTRY = struct.Struct("<QqQ")
PAGE_SIZE = os.sysconf("SC_PAGE_SIZE")
PT_LOAD, PF_W = 1, 2
PAGE_PRESENT_OR_SWAPPED = 3 << 62


class Fact(NamedTuple):
    value: int
    size: int


# Read anew for each command: the program may have been started again, or be another.
layout: Dict[str, Fact] = {}


def read(address: int, size: int) -> bytes:
    return bytes(gdb.selected_inferior().read_memory(address, size))


def string_at(address: int) -> str:
    pointer = gdb.Value(address).cast(gdb.lookup_type("char").pointer())
    return str(pointer.string(encoding="utf-8", errors="replace"))


def text(address: int) -> str:
    raw = string_at(address)
    return "".join(c if c.isascii() and c.isprintable() else ascii(c)[1:-1] for c in raw)


def table_at(address: int) -> Dict[str, Fact]:
    table = {}
    for at in itertools.count(address, LAYOUT_ENTRY.size):
        name, value, size = LAYOUT_ENTRY.unpack(read(at, LAYOUT_ENTRY.size))
        if not name:
            break
        table[string_at(name)] = Fact(value, size)
    return table


def is_in_a_run(table: Dict[str, Fact]) -> bool:
    return any(read(table["pol__registry"].value, 8))


def load_layout() -> None:
    """Plugins may each have a copy of the library: one that is in a run comes first."""
    sections = gdb.execute("info files", to_string=True) if gdb.selected_thread() else ""
    starts = re.findall(r"(0x[0-9a-f]+) - 0x[0-9a-f]+ is polder_layout\b", sections)
    if not starts:
        raise gdb.GdbError(
            "cannot find Polder's state\n"
            "It needs a program that has started, and the version of Polder that this script is from."
        )
    chosen = max((table_at(int(start, 16)) for start in starts), key=is_in_a_run)
    layout.clear()
    layout.update(chosen)


def constant(name: str) -> int:
    return layout[name].value


class Struct:
    """A struct in the program's memory. Indexing it reads a field that is a number or a pointer."""

    def __init__(self, kind: str, address: int) -> None:
        self.kind = kind
        self.address = address

    def address_of(self, field: str) -> int:
        return self.address + constant(f"{self.kind}.{field}")

    def number(self, field: str, signed: bool) -> int:
        raw = read(self.address_of(field), layout[f"{self.kind}.{field}"].size)
        return int.from_bytes(raw, "little", signed=signed)

    def __getitem__(self, field: str) -> int:
        return self.number(field, signed=False)

    def inner(self, field: str, kind: str) -> "Struct":
        return Struct(kind, self.address_of(field))

    def follow(self, field: str, kind: str) -> "Struct":
        return Struct(kind, self[field])


def array(kind: str, address: int, count: int) -> Iterator[Struct]:
    return (Struct(kind, address + i * constant(kind)) for i in range(count))


def chain(item: Struct) -> Iterator[Struct]:
    """Follows `next`. A program may be stopped halfway through changing a list."""
    seen = set()
    while item.address and item.address not in seen:
        seen.add(item.address)
        yield item
        item = item.follow("next", item.kind)


def stack_blocks() -> List[Struct]:
    first = int.from_bytes(read(constant("pol__registry"), 8), "little")
    blocks = list(chain(Struct("block", first)))
    if any(block["slots"] == 0 for block in blocks):
        raise gdb.GdbError(
            "this core file lacks the goroutines and their stacks: gcore stops at a stack's guard\n"
            "Write it with `polder gcore FILE`, or let the kernel write it."
        )
    return blocks


def goroutines() -> List[Struct]:
    load_layout()
    records = itertools.chain.from_iterable(
        array("goroutine", block.address_of("records"), block["slots"]) for block in stack_blocks()
    )
    free = constant("GOROUTINE_FREE")
    return sorted((r for r in records if r["phase"] != free), key=lambda r: r["id"])


def name_of(goroutine: Struct) -> str:
    if goroutine["name"]:
        return text(goroutine["name"])
    shown = str(gdb.execute(f"output/a {goroutine['entry']:#x}", to_string=True)).strip()
    return shown.partition("<")[2][:-1] or shown


def has_begun(goroutine: Struct) -> bool:
    return goroutine["phase"] == constant("GOROUTINE_STARTED")


def is_quiet(goroutine: Struct) -> bool:
    return goroutine["activity"] == constant("ACTIVITY_QUIET")


def thread_of(goroutine: Struct) -> Any:
    wanted = goroutine.follow("thread", "thread")["id"]
    for thread in gdb.selected_inferior().threads():
        if thread.ptid[1] == wanted:
            return thread
    raise gdb.GdbError(f"gdb does not know the thread of goroutine {goroutine['id']}")


def state_of(goroutine: Struct) -> str:
    if not has_begun(goroutine):
        return "has not run yet"
    if not is_quiet(goroutine):
        return f"is running on thread {thread_of(goroutine).num}"
    if goroutine.number("outcome", signed=True) <= constant("OUTCOME_LAST_PENDING"):
        reason = goroutine.follow("wait_reason", "wait_reason")
        if not reason["on_watch"]:
            return f"waits {text(reason['text'])}"
        number = goroutine.follow("wait_object", "watch").number("number", signed=True)
        return f"waits {text(reason['text'])} ({number})"
    return "is suspended" if goroutine["suspensions"] else "is ready to run"


def describe(goroutine: Struct) -> str:
    site = f", started at {text(goroutine['site'])}" if goroutine["site"] else ""
    return f"goroutine {goroutine['id']} \"{name_of(goroutine)}\" {state_of(goroutine)}{site}"


class FrameId(NamedTuple):
    sp: Value
    pc: Value


class Splice(gdb.unwinder.Unwinder):  # type: ignore[misc]
    """Unwinds from the newest frame into a saved context, and, as a frame filter, hides the
    frames before that."""

    def __init__(self) -> None:
        super().__init__("polder")
        self.priority = 1000
        self.enabled = False
        self.registers: Dict[str, int] = {}
        self.host = (0, 0)
        self.hidden = 0

    def __call__(self, pending: Any) -> Optional[Any]:
        sp, pc = (pending.read_register(name) for name in list(self.registers)[:2])
        if (int(sp), int(pc)) != self.host:
            return None
        # gdb stops at a caller whose frame is not above its callee's.
        info = pending.create_unwind_info(FrameId(gdb.Value(1).cast(sp.type), pc))
        for name, value in self.registers.items():
            info.add_saved_register(name, gdb.Value(value).cast(pending.read_register(name).type))
        return info

    def filter(self, frames: Iterator[Any]) -> Iterator[Any]:
        return itertools.dropwhile(lambda f: f.inferior_frame().level() < self.hidden, frames)

    def enter(self, context: Struct) -> None:
        frame = gdb.newest_frame()
        on_x86 = "x86-64" in frame.architecture().name()
        names = ["rsp", "rip", "rbp"] if on_x86 else ["sp", "pc", "x29"]
        self.registers = {n: context[field] for n, field in zip(names, ["sp", "pc", "fp"])}
        self.host = (int(frame.read_register(names[0])), int(frame.read_register(names[1])))
        self.enabled = True
        gdb.invalidate_cached_frames()
        frame = gdb.newest_frame()
        while frame.type() == gdb.INLINE_FRAME:
            frame = frame.older()
        frame.older().select()
        self.hidden = frame.level() + 1

    def leave(self) -> None:
        self.enabled = False
        gdb.invalidate_cached_frames()


splice = Splice()


def run_in(goroutine: Struct, command: str) -> None:
    print(describe(goroutine))
    if not has_begun(goroutine):
        return
    thread, level = gdb.selected_thread(), gdb.selected_frame().level()
    try:
        if is_quiet(goroutine):
            splice.enter(goroutine.inner("context", "context"))
        else:
            thread_of(goroutine).switch()
        gdb.execute(command)
    except gdb.error as error:
        raise gdb.GdbError(str(error)) from None
    finally:
        splice.leave()
        thread.switch()
        gdb.execute(f"select-frame level {level}")


def list_goroutines(_: str) -> None:
    """List the goroutines: id, name, what each is doing and where it was started."""
    found = goroutines()
    for goroutine in found:
        print(describe(goroutine))
    if not found:
        print("No goroutines: pol_run is not running.")


def in_goroutine(argument: str) -> None:
    """Print a goroutine's backtrace, or run a command on its stack.

    Usage: polder goroutine ID|all [COMMAND]
    For example: polder goroutine 12 frame apply all -s print order"""
    which, _, command = argument.strip().partition(" ")
    if which != "all" and not which.isdecimal():
        raise gdb.GdbError("usage: polder goroutine ID|all [COMMAND]")
    chosen = [g for g in goroutines() if which == "all" or g["id"] == int(which)]
    if not chosen and which != "all":
        raise gdb.GdbError(f"there is no goroutine {which}; `polder goroutines` lists them")
    for goroutine in chosen:
        run_in(goroutine, command or "backtrace")


def regions() -> List[Struct]:
    state = Struct("region_run", constant("pol__regions"))
    descriptors = [state.inner("global", "region")]
    for page in chain(state.inner("regions", "shared_records").follow("pages", "page")):
        descriptors += array("region", page["start"], page["size"] // constant("region"))
    return sorted((d for d in descriptors if d["live"]), key=lambda d: d["id"])


def holder_of(hold: Struct) -> str:
    if hold["kind"] in (constant("HOLD_GOROUTINE"), constant("HOLD_DORMANT")):
        return f"goroutine {hold.follow('goroutine', 'goroutine')['id']}"
    if hold["kind"] == constant("HOLD_LINK"):
        return f"a link from region {hold.follow('from', 'region')['id']}"
    return "a message in transit"


def list_regions(_: str) -> None:
    """List the regions: id, name, kind, bytes of pages, and holders."""
    load_layout()
    stack_blocks()
    found = regions()
    for region in found:
        holds = (h for field in ("holds", "links_in") for h in chain(region.follow(field, "hold")))
        holders = [holder_of(hold) for hold in itertools.islice(holds, HOLDERS_SHOWN)]
        more = region["counter"] - len(holders)
        if region.address == constant("pol__regions") + constant("region_run.global"):
            holders, more = ["every goroutine"], 0
        print(
            f"region {region['id']} \"{text(region.address_of('name'))}\" ({region['handle']:#x}): "
            f"{GC_KINDS[region['gc']]}, {region['bytes']} bytes, held by "
            + (", ".join(holders) or "nobody")
            + (f" and {more} more" if more > 0 else "")
        )
    if not found:
        print("No regions: pol_run is not running.")


def writable_segments(core: BinaryIO) -> Iterator[Tuple[int, int, int]]:
    """The offset in a 64-bit ELF file, the address and the size of each."""
    table, entry_size, count = struct.unpack("=32xQ14xHH", os.pread(core.fileno(), 58, 0))
    for i in range(count):
        entry = os.pread(core.fileno(), 40, table + i * entry_size)
        kind, flags, offset, address, size = struct.unpack("=IIQQ8xQ", entry)
        if kind == PT_LOAD and flags & PF_W:
            yield offset, address, size


def touched_pages(pagemap: BinaryIO, address: int, size: int) -> Iterator[int]:
    """Offsets from `address`. Guards are among them."""
    pagemap.seek(address // PAGE_SIZE * 8)
    entries = memoryview(pagemap.read(size // PAGE_SIZE * 8)).cast("Q")
    return (i * PAGE_SIZE for i, entry in enumerate(entries) if entry & PAGE_PRESENT_OR_SWAPPED)


def write_core(argument: str) -> None:
    """Write a core file that has the goroutines' stacks.

    Usage: polder gcore [FILE]
    Since Linux 6.13 the guards of stacks lie inside a mapping, and gdb's own gcore leaves out the
    rest of a mapping after a page that it cannot read. This runs gcore, and fills in the gaps."""
    inferior = gdb.selected_inferior()
    path = os.path.expanduser(argument.strip() or f"core.{inferior.pid}")
    connection = getattr(inferior, "connection", None)
    if not inferior.pid or (connection and connection.type != "native"):
        raise gdb.GdbError("polder gcore needs a live process on this machine")
    try:
        gdb.execute(f"gcore {path}", to_string=True)
        with contextlib.ExitStack() as files:
            core = files.enter_context(open(path, "r+b"))
            memory = files.enter_context(open(f"/proc/{inferior.pid}/mem", "rb"))
            pagemap = files.enter_context(open(f"/proc/{inferior.pid}/pagemap", "rb"))
            for offset, address, size in writable_segments(core):
                for at in touched_pages(pagemap, address, size):
                    try:
                        page = os.pread(memory.fileno(), PAGE_SIZE, address + at)
                    except OSError:
                        continue  # a guard
                    core.seek(offset + at)
                    core.write(page)
    except (gdb.error, OSError) as error:
        raise gdb.GdbError(f"cannot write {path}: {error}") from None
    print(f"Saved {path}, with the stacks that gcore could not read.")


def define(name: str, action: Callable[[str], None], prefix: bool = False) -> None:
    class Command(gdb.Command):  # type: ignore[misc]
        __doc__ = action.__doc__

        def invoke(self, argument: str, _from_terminal: bool) -> None:
            try:
                action(argument)
            except gdb.MemoryError as error:
                raise gdb.GdbError(f"cannot read Polder's state: {error}") from None

    Command(name, gdb.COMMAND_STACK, gdb.COMPLETE_NONE, prefix)


def show_help(_: str) -> None:
    """Look at Polder's goroutines and regions."""
    gdb.execute("help polder")


gdb.unwinder.register_unwinder(None, splice, replace=True)
gdb.frame_filters[splice.name] = splice
define("polder", show_help, prefix=True)
define("polder goroutines", list_goroutines)
define("polder goroutine", in_goroutine)
define("polder regions", list_regions)
define("polder gcore", write_core)
