#!/usr/bin/env python3
"""`polder cc` as its users run it. POLDER names the command."""

import os
import re
import shutil
import subprocess
import tempfile
import unittest
from collections import defaultdict
from pathlib import Path

from compare import FATES, HERE

POLDER = os.environ["POLDER"]
SOURCES = {
    "tree.h": """
        #include <polder.h>
        typedef struct Node { struct Node *left, *right; } Node;
        Node *build(int depth);
        long count(const Node *node);
    """,
    "build.c": """
        #include "tree.h"
        POL_TYPE(Node, left, right);
        Node *build(int depth) {
            Node *node = POL_NEW(POL_AUTO, Node);
            if (depth) node->left = build(depth - 1), node->right = build(depth - 1);
            return node;
        }
    """,
    "count.c": """
        #include "tree.h"
        long count(const Node *node) { return node ? 1 + count(node->left) + count(node->right) : 0; }
    """,
    "main.c": """
        #include "tree.h"
        static void app(void *unused) {
            long total = 0;
            for (int i = 0; i < 5; i++) total += count(build(6));
            printf("%ld nodes, %d regions\\n", total, (int)pol_stats().regions_created);
        }
        int main(void) { return pol_run(NULL, app, NULL); }
    """,
    "hello.c": """
        #include <stdio.h>
        __attribute__((constructor)) static void hello(void) { puts("hello"); }
    """,
}
INFERRED, GLOBAL = "635 nodes, 5 regions\n", "635 nodes, 0 regions\n"


class Case(unittest.TestCase):
    def setUp(self) -> None:
        directory = tempfile.TemporaryDirectory(prefix="polder cc ")
        self.addCleanup(directory.cleanup)
        self.directory = Path(directory.name)
        (self.directory / "scratch").mkdir()
        for name, text in SOURCES.items():
            (self.directory / name).write_text(text)

    def shell(self, script: str, status: int = 0) -> str:
        extra = {"CC": f"{POLDER} cc", "TESTS": str(HERE), "TMPDIR": str(self.directory / "scratch")}
        done = subprocess.run(
            ["bash", "-ec", script],
            cwd=self.directory,
            env=os.environ | extra,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=200,
        )
        self.assertEqual(done.returncode, status, done.stdout)
        return done.stdout


class Inference(Case):
    def check_fates(self, name: str, options: str) -> None:
        output = self.shell(
            f'cc -c "$TESTS/unseen.c"; $CC --explain {options} "$TESTS/{name}" unseen.o'
        )
        fates: dict[int, set[str]] = defaultdict(set)
        told: dict[int, str] = defaultdict(str)
        for line in output.splitlines():
            match = re.fullmatch(r".+\.[ch]:(\d+):\d+: (remark|note): (.+)", line)
            assert match, line
            if match[2] == "remark":
                site = int(match[1])
                fates[site].add(next(FATES[text] for text in FATES if text in line))
            told[site] += match[3] + "\n"
        for number, line in enumerate((HERE / name).read_text().splitlines(), 1):
            wanted = re.search(r"/\* fates: ([a-z ]+?)(?:; says: (.*))? \*/", line)
            self.assertEqual(fates[number], set(wanted[1].split() if wanted else []), line + told[number])
            if wanted and wanted[2]:
                self.assertIn(wanted[2], told[number], line)

    def test_explanation_differs_from_the_fates_in_the_source(self) -> None:
        self.check_fates("fates.c", "-O1")

    def test_malloc_is_taken_from_libc_in_the_wrong_places(self) -> None:
        self.check_fates("malloc_fates.c", "-O2 --malloc")
        self.assertNotIn("libpolder", self.shell("./a.out; readelf -d a.out"))

    def test_region_outlives_its_last_use(self) -> None:
        for level in ("-O0", "-O2"):
            self.shell(f'$CC {level} "$TESTS/lifetimes.c"; ./a.out; POLDER_DEBUG=check ./a.out')

    def test_one_target_of_a_pointer_makes_promises_for_another(self) -> None:
        (self.directory / "table.c").write_text(
            """#include <stdio.h>
            __attribute__((returns_nonnull)) static char *some(void) { return "some"; }
            static char *none(void) { return NULL; }
            static char *(*const table[])(void) = {some, none};
            int main(int argc, char **argv) { puts(table[argc]() ? "some" : "none"); }
            """
        )
        self.assertEqual(self.shell("$CC --malloc -O2 table.c; ./a.out"), "none\n")

    def test_address_sanitizer_misses_a_fault_or_stops_the_inference(self) -> None:
        script = "$CC -O1 -fsanitize=address main.c build.c count.c; ./a.out"
        self.assertEqual(self.shell(script), INFERRED)
        (self.directory / "freed.c").write_text(
            """#include <stdlib.h>
            int main(int argc, char **argv) {
                int *items[50];
                for (int i = 0; i < 50; i++) items[i] = calloc(1, 4);
                for (int i = 0; i < 50; i++) free(items[i]);
                return *items[argc];
            }
            """
        )
        output = self.shell("$CC --malloc -fsanitize=address freed.c; ./a.out", status=1)
        self.assertIn("heap-use-after-free", output)

    def test_example_differs_between_compilers(self) -> None:
        inferred = self.shell('$CC -O2 --count "$TESTS/../../examples/inferred.c"; ./a.out')
        self.assertIn(self.shell('"$ORDINARY_EXAMPLE"'), inferred)
        self.assertIn("600003 of 600003 allocations", inferred)


class Driver(Case):
    def test_separate_objects_and_archives_hide_the_program(self) -> None:
        self.shell("$CC -Wall -Werror -O2 -MD -c build.c count.c main.c; ar rcs libtree.a build.o count.o")
        self.assertIn("tree.h", (self.directory / "build.d").read_text())
        self.assertEqual(self.shell("$CC main.o -L. -ltree; ./a.out"), INFERRED)
        self.assertEqual(self.shell("$CC -static main.o libtree.a; ./a.out"), INFERRED)
        self.assertEqual(self.shell("$CC -r build.o count.o -o both.o; $CC main.o both.o; ./a.out"), GLOBAL)
        self.assertEqual(list((self.directory / "scratch").iterdir()), [])

    def test_whole_archive_loses_or_repeats_a_member(self) -> None:
        self.shell("$CC -c build.c count.c; cc -c hello.c -o hello_with_a_long_name.o")
        for flags in ("rcs", "rcsT"):
            script = f"""rm -f libtree.a; ar {flags} libtree.a build.o hello_*.o count.o
                $CC main.c -Wl,--whole-archive -L. -ltree -Wl,--no-whole-archive; ./a.out"""
            self.assertEqual(self.shell(script), "hello\n" + INFERRED)

    def test_whole_archive_in_another_spelling_is_linked_twice(self) -> None:
        self.shell("$CC -c hello.c main.c build.c count.c; ar rcs libhello.a hello.o")
        for words in (
            "-Wl,-L.,--whole-archive,-lhello",
            "-L. -Wl,--whole-archive,--push-state,--no-whole-archive,--pop-state -lhello",
        ):
            script = f"$CC main.o build.o count.o {words} -Wl,--no-whole-archive; ./a.out"
            self.assertEqual(self.shell(script), "hello\n" + INFERRED)

    def test_constructor_of_an_earlier_object_runs_later(self) -> None:
        script = """sed s/hello/first/g hello.c | cc -x c - -c -o first.o
            $CC first.o hello.c main.c build.c count.c; ./a.out"""
        self.assertEqual(self.shell(script), "first\nhello\n" + INFERRED)

    def test_shared_library_loses_its_signatures(self) -> None:
        script = """$CC -O1 -fPIC -shared build.c count.c -o libtree.so
            $CC main.c -L. -ltree -Wl,-rpath,'$ORIGIN'; POLDER_DEBUG=check,gcstress ./a.out"""
        self.assertEqual(self.shell(script), GLOBAL)

    def test_debugger_loses_a_transformed_function(self) -> None:
        self.assertNotIn(".debug_line", self.shell("$CC main.c build.c count.c; readelf -S a.out"))
        self.shell("$CC -g main.c build.c count.c")
        if shutil.which("gdb"):
            output = self.shell("gdb -batch -ex 'break build' -ex run -ex continue -ex bt ./a.out")
            self.assertRegex(output, r"#1 .* build \(depth=6\) at build.c:6")

    def test_standard_input_and_response_files_are_misread(self) -> None:
        script = """$CC -x c - -c -o 'the build.o' <build.c; echo '"the build.o" count.c' >words
            $CC main.c @words; ./a.out"""
        self.assertEqual(self.shell(script), INFERRED)

    def test_errors_are_lost(self) -> None:
        self.assertIn("undefined symbol: count", self.shell("$CC main.c build.c", status=1))
        self.assertIn("error: expected", self.shell("echo 'int (' >bad.c; $CC -c bad.c", status=1))
        self.assertIn("-o needs a value", self.shell("$CC main.c -o", status=1))
        self.assertEqual(list((self.directory / "scratch").iterdir()), [])


class BuildSystems(Case):
    def test_make(self) -> None:
        (self.directory / "Makefile").write_text("CFLAGS = -O2 -g\nmain: build.o count.o\n")
        self.assertEqual(self.shell("make -s main; ./main"), INFERRED)

    def test_meson(self) -> None:
        (self.directory / "meson.build").write_text(
            """project('tree', 'c')
            executable('main', 'main.c', link_whole: static_library('build', 'build.c'),
                       link_with: static_library('count', 'count.c'))
            """
        )
        self.assertEqual(self.shell("(meson setup out; ninja -C out) >log; out/main"), INFERRED)

    def test_cmake(self) -> None:
        (self.directory / "CMakeLists.txt").write_text(
            """cmake_minimum_required(VERSION 3.13)
            project(tree C)
            add_library(tree STATIC build.c count.c)
            add_executable(main main.c)
            target_link_libraries(main tree)
            """
        )
        self.assertEqual(self.shell("(cmake -B out; cmake --build out) >log; out/main"), INFERRED)


if __name__ == "__main__":
    unittest.main()
