#!/usr/bin/env python3
"""`polder leaks`, `polder gc` and polder-malloc. BUILD names the build directory.

SCALE makes the real programs and the races run longer: see scripts/real-programs.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import IO, Any

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "harness"))
from real_programs import BUILD, PROGRAMS
from script_tests import InScratch, main

POLDER = str(BUILD / "tools/polder")
SUBJECT = str(BUILD / "tests/preload/subject")
SCALE = int(os.environ.get("SCALE", 1))
PATIENCE = float(os.environ.get("PROGRAM_TIMEOUT", 60 * SCALE))
os.environ["PLUGIN"] = str(BUILD / "tests/preload/libplugin.so")

GC = [POLDER, "gc"]
OFTEN = [*GC, "--stats", "--collect-every", "256k"]
LEAKS = [POLDER, "leaks"]
PLAIN: list[str] = []
LEAKED, CANNOT_CHECK = 23, 125

Report = dict[str, Any]
Result = subprocess.CompletedProcess[str]


def run(*command: str | Path, **environment: str) -> Result:
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
    )


def scenarios(prefix: str) -> list[str]:
    names = [name for name in run(SUBJECT).stdout.split() if name.startswith(prefix)]
    assert names
    return names


def collections(errors: str) -> int:
    return sum(map(int, re.findall(r"(\d+) collections freed", errors)))


def amounts(report: Report) -> list[tuple[str, int, int]]:
    return [(leak["kind"], leak["bytes"], leak["blocks"]) for leak in report["leaks"]]


def line_of(comment: str, name: str = "planted.c") -> int:
    return next(
        n for n, line in enumerate((HERE / name).read_text().split("\n"), 1) if f"/* {comment} */" in line
    )


class Case(InScratch):
    def expect(self, status: int, *command: str | Path, **environment: str) -> Result:
        result = run(*command, **environment)
        self.assertEqual(result.returncode, status, result.stderr)
        return result

    def reports(self, status: int, *arguments: str | Path) -> list[Report]:
        self.expect(status, *LEAKS, "--json", "-o", self.dir / "json", *arguments)
        return [json.loads(line) for line in (self.dir / "json").read_text().splitlines()]

    def compile(self, name: str, source: str, *flags: str) -> Path:
        self.expect(0, "cc", self.file(name + ".c", source.encode()), "-o", self.dir / name, *flags)
        return self.dir / name


class Scenarios(Case):
    def test_reachable_block_is_not_collected(self) -> None:
        for name in scenarios("keeps_"):
            for mode in [PLAIN, ["--ignore-free"]]:
                with self.subTest(name=name, mode=mode):
                    self.assertGreater(collections(self.expect(0, *OFTEN, *mode, SUBJECT, name).stderr), 2)

    def test_reachable_block_is_not_reported(self) -> None:
        for name in scenarios("keeps_"):
            with self.subTest(name=name):
                reports = self.reports(0, "--every", "2ms", SUBJECT, name)
                self.assertEqual([leak for report in reports for leak in report["leaks"]], [])

    def test_program_cannot_tell_us_from_glibc(self) -> None:
        watched = [*LEAKS, "--every", "2ms", "--children", "--exit-code", "0"]
        for name in scenarios("works_"):
            for prefix in [PLAIN, OFTEN, [*OFTEN, "--ignore-free"], watched]:
                with self.subTest(name=name, prefix=prefix[1:]):
                    result = self.expect(0, *prefix, SUBJECT, name, *([str(10 * SCALE)] if SCALE > 1 else []))
                    self.assertNotIn("not being collected", result.stderr)

    def test_main_thread_that_has_ended_prevents_no_collection(self) -> None:
        self.assertGreater(
            collections(self.expect(0, *OFTEN, SUBJECT, "works_when_the_main_thread_ends_first").stderr), 2
        )

    def test_leaking_program_stays_small(self) -> None:
        self.expect(0, *GC, SUBJECT, "leaks_without_end")
        self.expect(0, *GC, "--ignore-free", SUBJECT, "leaks_without_end")

    def test_untouched_block_does_not_put_collections_off(self) -> None:
        self.expect(0, *GC, SUBJECT, "leaks_beside_an_untouched_block")

    def test_huge_block_does_not_bring_a_collection_each_time(self) -> None:
        self.assertLess(
            collections(self.expect(0, *GC, "--stats", SUBJECT, "frees_a_huge_block_again_and_again").stderr),
            5,
        )

    def test_soft_limit_on_descriptors_prevents_nothing(self) -> None:
        self.assertGreater(
            collections(
                self.expect(0, *GC, "--stats", SUBJECT, "has_reached_its_soft_limit_on_descriptors").stderr
            ),
            2,
        )
        self.expect(LEAKED, *LEAKS, SUBJECT, "has_reached_its_soft_limit_on_descriptors")

    def test_threads_with_their_own_blocks_take_no_shared_lock(self) -> None:
        for prefix in [GC, LEAKS]:
            self.expect(0, *prefix, SUBJECT, "watches_the_static_data_of_malloc")

    def test_thread_with_few_blocks_takes_little_memory(self) -> None:
        for prefix in [GC, LEAKS]:
            self.expect(0, *prefix, SUBJECT, "has_many_small_threads")

    def test_blocks_of_ended_threads_are_reused(self) -> None:
        self.expect(0, *LEAKS, SUBJECT, "reuses_what_other_threads_free")

    def test_blocks_of_idle_threads_are_reused(self) -> None:
        self.expect(0, *LEAKS, SUBJECT, "reuses_what_it_frees_for_idle_threads")

    def test_exhaustion_is_an_error_and_passes(self) -> None:
        for prefix in [GC, [*GC, "--ignore-free"], LEAKS]:
            self.expect(0, *prefix, SUBJECT, "survives_a_limit_on_address_space")

    def test_bad_free_is_named_unless_free_is_ignored(self) -> None:
        for name in ["frees_twice", "frees_the_middle"]:
            for size in ["100", "100000", "3000000"]:
                self.assertIn(
                    "is not a block in use", self.expect(-signal.SIGABRT, *GC, SUBJECT, name, size).stderr
                )
                self.expect(0, *GC, "--ignore-free", SUBJECT, name, size)

    def test_use_after_free_is_harmless_if_free_is_ignored(self) -> None:
        self.expect(-signal.SIGABRT, *GC, SUBJECT, "uses_after_free")
        self.expect(0, *OFTEN, "--ignore-free", SUBJECT, "uses_after_free")

    def test_nothing_is_freed_when_roots_are_out_of_reach(self) -> None:
        for name, reason in [
            ("has_no_descriptors_left", "/proc"),
            ("has_a_thread_that_cannot_be_stopped", "SIGSTKFLT"),
        ]:
            errors = self.expect(0, *GC, "--stats", SUBJECT, name).stderr
            self.assertRegex(errors, f"not being collected: .*{reason}")
            self.assertEqual(collections(errors), 0)
        self.assertIn(
            "no report", self.expect(CANNOT_CHECK, *LEAKS, SUBJECT, "has_no_descriptors_left").stderr
        )

    def test_program_that_uses_polder_keeps_its_blocks(self) -> None:
        program = BUILD / "tests/preload/with_polder"
        for mode in [PLAIN, ["--ignore-free"]]:
            result = self.expect(0, *GC, "--stats", "--collect-every", "32k", *mode, program)
            self.assertEqual(result.stdout, "relayed\n")
            self.assertGreater(collections(result.stderr), 2)
        self.assertEqual(amounts(self.reports(LEAKED, "--every", "2ms", program)[-1]), [("direct", 5000, 1)])


PLANTED = [
    ("direct", 3000001, 1),
    ("direct", 3003, 3),
    ("direct", 1004, 1),
    ("direct", 1003, 1),
    ("direct", 1002, 1),
    ("indirect", 510, 5),
    ("direct", 103, 1),
    ("direct", 101, 1),
    ("direct", 13, 1),
]


class Leaks(Case):
    def test_planted_leaks_come_by_size_with_their_lines(self) -> None:
        (report,) = self.reports(LEAKED, SUBJECT, "loses_blocks")
        self.assertEqual(amounts(report), PLANTED)
        for index, function, comment in [
            (1, "lose_blocks", "three blocks"),
            (5, "lose_list", "rest"),
            (7, "lose_list", "head"),
        ]:
            stack = report["leaks"][index]["stack"]
            self.assertEqual([frame["function"] for frame in stack], [function, "loses_blocks", "main"])
            self.assertEqual((Path(stack[0]["file"]).name, stack[0]["line"]), ("planted.c", line_of(comment)))
        text = self.expect(LEAKED, *LEAKS, SUBJECT, "loses_blocks").stderr
        self.assertIn(
            "3006230 bytes in 10 blocks lost, and 510 bytes in 5 blocks that only lost blocks point to", text
        )
        self.assertRegex(
            text,
            rf"510 bytes in 5 blocks lost indirectly, allocated at\n +lose_list \(.*planted.c:{line_of('rest')}\)",
        )

    def test_finds_what_leaksanitizer_and_valgrind_find(self) -> None:
        sanitizer = run("cc", "-print-file-name=liblsan.so").stdout.strip()
        if not shutil.which("valgrind") or not Path(sanitizer).is_absolute():
            self.skipTest("they are not installed")
        for name in ["loses_blocks", "loses_in_a_thread", "loses_a_ring"]:
            (report,) = self.reports(LEAKED, SUBJECT, name)
            ours = report["direct"]["bytes"] + report["indirect"]["bytes"]
            theirs = run(SUBJECT, name, LD_PRELOAD=sanitizer, LSAN_OPTIONS="symbolize=0").stderr
            self.assertEqual(re.findall(r"SUMMARY: .* (\d+) byte", theirs), [str(ours)], name)
            if name == "loses_blocks" or SCALE > 1:
                # Its heap is low by default, where a stray 32-bit number may point into a large block.
                valgrind = ["valgrind", "--undef-value-errors=no", "--aspace-minaddr=0x200000000"]
                theirs = run(*valgrind, SUBJECT, name).stderr.replace(",", "")
                found = re.findall(r"(?:definitely|indirectly) lost: (\d+)", theirs)
                self.assertEqual(
                    list(map(int, found)), [report["direct"]["bytes"], report["indirect"]["bytes"]], name
                )

    def test_stack_of_an_ended_thread_hides_no_leak(self) -> None:
        (report,) = self.reports(LEAKED, SUBJECT, "loses_in_a_thread")
        self.assertEqual(amounts(report), [("direct", size, 1) for size in (107, 106, 105, 104)])

    def test_stack_of_a_c11_thread_hides_no_leak(self) -> None:
        self.assertEqual(
            amounts(self.reports(LEAKED, SUBJECT, "loses_in_a_c11_thread")[0]), [("direct", 118, 1)]
        )

    def test_child_without_our_variable_is_not_collected(self) -> None:
        hiding = ["env", "-u", "POLDER_MALLOC", SUBJECT, "hides_a_block_while_the_heap_grows"]
        self.expect(-signal.SIGABRT, *GC, *hiding)
        self.expect(CANNOT_CHECK, *LEAKS, *hiding)

    def test_child_that_makes_no_report_is_named(self) -> None:
        result = self.expect(0, *LEAKS, "--children", "sh", "-c", "env -i true; :")
        self.assertIn("no report from process", result.stderr)

    def test_exit_from_a_handler_is_reported(self) -> None:
        for _ in range(20):
            self.assertIn("at exit:", run(*LEAKS, SUBJECT, "exits_from_a_handler_amid_malloc").stderr)

    def test_ring_has_one_direct_block(self) -> None:
        (report,) = self.reports(LEAKED, SUBJECT, "loses_a_ring")
        self.assertEqual(amounts(report), [("direct", 108, 1), ("indirect", 108, 1)])

    def test_frames_of_exit_hide_no_leak(self) -> None:
        for status, arguments in [(LEAKED, PLAIN), (LEAKED, ["0"]), (7, ["7"])]:
            (report,) = self.reports(status, SUBJECT, "loses_just_before_exit", *arguments)
            self.assertEqual(amounts(report), [("direct", 109, 1)])

    def test_report_follows_the_handlers_of_exit(self) -> None:
        self.assertIn("no leaks", self.expect(0, *LEAKS, SUBJECT, "frees_a_hidden_block_at_exit").stderr)

    def test_block_that_seems_lost_is_not_freed(self) -> None:
        reports = self.reports(0, "--every", "2ms", SUBJECT, "hides_a_block_for_a_while")
        self.assertIn([("direct", 200, 1)], map(amounts, reports))

    def test_unloaded_library_is_still_named(self) -> None:
        (report,) = self.reports(LEAKED, SUBJECT, "loses_in_an_unloaded_library")
        frame = report["leaks"][0]["stack"][0]
        self.assertEqual(
            (frame["function"], frame["line"]), ("plugin_allocate", line_of("in the library", "plugin.c"))
        )

    def test_remembered_walks_are_not_mixed_up(self) -> None:
        (report,) = self.reports(LEAKED, SUBJECT, "loses_by_many_paths")
        self.assertEqual(len(report["leaks"]), 32)
        for leak in report["leaks"]:
            turns = [
                frame["function"] == "turn_right"
                for frame in leak["stack"]
                if frame["function"].startswith("turn_")
            ]
            path = sum(is_right << (3 - place) for place, is_right in enumerate(turns))
            self.assertEqual(leak["blocks"], 7)
            self.assertIn(leak["bytes"], [7 * (1000 + path), sum(11200 + path + 16 * i for i in range(7))])

    def test_recursion_does_not_give_each_block_a_call_stack(self) -> None:
        (report,) = self.reports(LEAKED, SUBJECT, "loses_in_a_wide_recursion")
        self.assertEqual(report["direct"]["blocks"], (4**9 - 1) // 3)
        self.assertLess(len(report["leaks"]), 600)

    def test_every_kind_of_new_is_covered(self) -> None:
        program = BUILD / "tests/preload/with_cxx"
        if not program.exists():
            self.skipTest("there is no C++ compiler")
        (report,) = self.reports(LEAKED, program, "lose")
        self.assertEqual([leak["bytes"] for leak in report["leaks"]], [512, 116, 115, 8])
        self.assertIn("operator new", report["leaks"][0]["stack"][0]["function"])
        self.assertEqual(self.expect(0, *GC, program, "lose").stdout, "refused\n")

    def converse(self, *options: str) -> tuple[subprocess.Popen[str], IO[str], IO[str], IO[str]]:
        pipe = subprocess.PIPE
        process = subprocess.Popen(
            [*LEAKS, *options, SUBJECT, "loses_on_request"], stdin=pipe, stdout=pipe, stderr=pipe, text=True
        )
        watchdog = threading.Timer(PATIENCE, process.terminate)
        watchdog.start()
        self.addCleanup(watchdog.cancel)
        self.addCleanup(process.__exit__, None, None, None)
        assert process.stdin and process.stdout and process.stderr
        process.stdout.readline()
        return process, process.stdin, process.stdout, process.stderr

    def test_running_program_shows_only_what_is_new(self) -> None:
        process, requests, _, reports = self.converse("--every", "5ms")
        for size, total in [(1000, "1000 bytes in 1 block"), (2000, "3000 bytes in 2 blocks")]:
            print(size, file=requests, flush=True)
            heading = next(line for line in reports if line.startswith("polder"))
            self.assertIn(f"{size} bytes in 1 block newly lost; in all, {total} lost", heading)
        process.terminate()
        self.assertEqual(process.wait(), 128 + signal.SIGTERM)
        rest = reports.read()
        self.assertIn("2000 bytes in 1 block lost (now 3000 bytes in 2 blocks)", rest)
        self.assertIn("was killed", rest)

    def test_signal_brings_a_report(self) -> None:
        process, requests, answers, reports = self.converse("--signal", "USR2", "--json")
        target = process.pid
        for size in [1000, 2000]:
            print(size, file=requests, flush=True)
            answers.readline()
            os.kill(target, signal.SIGUSR2)
            report = json.loads(reports.readline())
            self.assertEqual((report["when"], report["direct"]["new_bytes"]), ("running", size))
            target = report["process"]
        requests.close()
        self.assertEqual(json.loads(reports.readline())["direct"]["bytes"], 3000)
        self.assertEqual(process.wait(), LEAKED)

    def test_children_report_their_own_leaks_when_asked(self) -> None:
        parent = [("direct", 111, 1)]
        self.assertEqual(list(map(amounts, self.reports(LEAKED, SUBJECT, "loses_in_children"))), [parent])
        reports = self.reports(LEAKED, "--children", SUBJECT, "loses_in_children")
        self.assertEqual(
            list(map(amounts, reports)),
            [[("direct", 112, 1)], [("direct", 108, 1), ("indirect", 108, 1)], parent],
        )
        reports = self.reports(LEAKED, "--children", SUBJECT, "loses_as_a_daemon")
        self.assertEqual(amounts(reports[-1]), [("direct", 113, 1)])

    def test_program_is_followed_through_exec(self) -> None:
        (report,) = self.reports(LEAKED, "sh", "-c", f"exec '{SUBJECT}' loses_blocks")
        self.assertEqual(amounts(report), PLANTED)

    def test_suppression_takes_what_only_that_block_leads_to(self) -> None:
        def left(text: bytes, scenario: str = "loses_blocks") -> list[int]:
            options = ["--json", "--suppressions", str(self.file("known", text))]
            return [
                leak["bytes"] for leak in json.loads(run(*LEAKS, *options, SUBJECT, scenario).stderr)["leaks"]
            ]

        self.assertEqual(
            left(b"\xef\xbb\xbf# known\r\n\r\n leak:^lose_bl*s$ \r\nleak:by_freeing"), [510, 101]
        )
        self.assertEqual(
            left(b"leak:^ose_\nleak:lose_$\nleak:l?se\nleak:[l]ose"), [size for _, size, _ in PLANTED]
        )
        self.assertEqual(left(b"leak:lose_by_a_thread", "loses_in_a_thread"), [107, 106, 105])
        self.assertEqual(left(b"leak:make_head", "loses_a_head"), [])
        self.expect(
            0, *LEAKS, "--suppressions", self.file("all", b"leak:planted.c\n"), SUBJECT, "loses_blocks"
        )


LEAKY = """
#include <stdlib.h>
int main(void) { for (int i = 0; i < 100; i++) { char *volatile block = malloc(1 << 20); *block = 1; } }
"""


class Commands(Case):
    def test_program_that_would_not_load_us_is_refused(self) -> None:
        static = self.compile("static", LEAKY, "-static")
        privileged = Path(shutil.copy(SUBJECT, self.dir / "privileged"))
        privileged.chmod(0o4755)
        script = self.file("script", f"#! {static} -x\n".encode())
        script.chmod(0o755)
        own = self.compile(
            "own",
            "char heap[1 << 16], *at = heap; void *malloc(unsigned long n) { return (at += n) - n; }\n"
            "void free(void *p) {} int main(void) {}",
            "-w",
            "-rdynamic",
        )
        for command in [LEAKS, GC]:
            for program, reason in [
                (static, "statically"),
                (script, "statically"),
                (privileged, "set-uid"),
                (own, "its own"),
            ]:
                errors = self.expect(CANNOT_CHECK, *command, "--", program).stderr
                self.assertIn(reason, errors)
                self.assertNotIn("no leaks", errors)
        self.assertIn("no report", self.expect(CANNOT_CHECK, *LEAKS, "sh", "-c", f"exec {static}").stderr)

    def test_sanitized_program_is_refused(self) -> None:
        library = self.compile("libasan.so.0", "int unused;", "-shared", "-Wl,-soname,libasan.so.0")
        program = self.compile("sanitized", LEAKY, "-Wl,--no-as-needed", str(library))
        self.assertIn("sanitizer", self.expect(CANNOT_CHECK, *LEAKS, program).stderr)

    def test_loader_is_not_taken_for_a_static_program(self) -> None:
        self.expect(LEAKED, *LEAKS, "/lib64/ld-linux-x86-64.so.2", SUBJECT, "loses_a_ring")

    def test_bad_usage_is_named(self) -> None:
        wrong = self.file("wrong", b"leak:fine\nfun:malloc\n")
        for status, complaint, arguments in [
            (2, "name the program", ["leaks"]),
            (2, "--every expects", ["leaks", "--every", "soon", "true"]),
            (2, "--signal expects", ["leaks", "--signal", "KILL", "true"]),
            (2, "--depth expects", ["leaks", "--depth", "65", "true"]),
            (2, "wrong:2:", ["leaks", "--suppressions", str(wrong), "true"]),
            (2, "cannot read", ["leaks", "--suppressions", str(self.dir), "true"]),
            (2, "--collect-every expects", ["gc", "--collect-every", "3x", "true"]),
            (CANNOT_CHECK, "cannot write", ["leaks", "-o", str(self.dir), "true"]),
            (CANNOT_CHECK, "cannot write", ["leaks", "-o", "/dev/full", "true"]),
            (126, "cannot run", ["gc", str(wrong)]),
            (127, "cannot run", ["leaks", "no such program"]),
        ]:
            self.assertIn(complaint, self.expect(status, POLDER, *arguments).stderr)

    def test_exit_status_serves_ci(self) -> None:
        self.expect(0, *LEAKS, "true")
        self.expect(1, *LEAKS, "false")
        self.expect(9, *LEAKS, "--exit-code", "9", SUBJECT, "loses_a_ring")
        self.expect(0, *LEAKS, "--exit-code", "0", SUBJECT, "loses_a_ring")

    def test_depth_limits_the_frames(self) -> None:
        (report,) = self.reports(LEAKED, "--depth", "1", SUBJECT, "loses_by_many_paths")
        self.assertEqual([(leak["blocks"], len(leak["stack"])) for leak in report["leaks"]], [(224, 1)])

    def test_odd_name_leaves_the_json_valid(self) -> None:
        program = shutil.copy(SUBJECT, self.dir / 'a "b\\\t\udcffé')
        (report,) = self.reports(LEAKED, program, "loses_a_ring")
        self.assertEqual(report["program"], 'a "b\\\t\ufffdé')
        self.assertEqual(report["leaks"][0]["stack"][0]["function"], "lose_ring")

    def test_functions_are_named_without_addr2line(self) -> None:
        self.assertRegex(
            self.expect(LEAKED, *LEAKS, SUBJECT, "loses_a_ring", PATH=str(self.dir)).stderr,
            r"lose_ring \(.*subject\+0x",
        )

    def test_linked_program_is_collected(self) -> None:
        flags = self.expect(
            0, "pkg-config", "--libs", "polder-malloc", PKG_CONFIG_PATH=str(BUILD / "meson-uninstalled")
        )
        program = self.compile("linked", LEAKY, "-Wl,--as-needed", *flags.stdout.split())
        self.assertGreater(collections(self.expect(0, program, POLDER_MALLOC="stats").stderr), 2)
        self.assertIn("means nothing", self.expect(CANNOT_CHECK, program, POLDER_MALLOC="statistics").stderr)
        self.assertGreaterEqual(self.reports(LEAKED, program)[0]["direct"]["blocks"], 100)


class RealPrograms(Case):
    def test_output_is_the_same(self) -> None:
        watched = [*LEAKS, "--stats", "--exit-code", "0", "--children", "--depth", "2", "-o", "report"]
        often = [*GC, "--stats", "--collect-every", f"{128 * SCALE}k"]
        modes = [often, [*often, "--ignore-free"], [*watched, "--every", f"{3 * SCALE}ms"]]
        for name, (work, file) in PROGRAMS.items():
            with self.subTest(name=name):
                if not shutil.which(file):
                    self.skipTest(f"{file} is not installed")
                self.dir.chmod(0o755)
                expected, *others = [
                    work(prefix, 2 * SCALE, Path(tempfile.mkdtemp(dir=self.dir)))
                    for prefix in [PLAIN, *modes]
                ]
                self.assertEqual(expected.status, 0, expected.errors)
                self.assertGreater(len(expected.output), 3)
                for prefix, outcome in zip(modes, others):
                    self.assertEqual(outcome.status, 0, outcome.errors)
                    self.assertTrue(outcome.output == expected.output, prefix)
                    self.assertGreater(collections(outcome.errors), 0, prefix)
                    self.assertNotRegex(
                        outcome.errors, "not being collected|could not be checked|exited on signal"
                    )


if __name__ == "__main__":
    main()
