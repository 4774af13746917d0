#!/usr/bin/env python3
"""Mistakes that the headers must refuse in plain words, and their near misses that they must not.

The headers are included as system headers, as they are once installed in /usr/local. Compilers
drop most warnings from those, so only an error counts."""

import re
import shutil
import subprocess
import sys
import unittest
from collections.abc import Iterator
from pathlib import Path

TESTS = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(TESTS / "harness"))
import script_tests

Commands = list[list[str]]
C = [[name, "-xc", "-std=c11"] for name in ("gcc", "clang") if shutil.which(name)]
CXX = [[name, "-xc++", "-std=c++17"] for name in ("g++", "clang++") if shutil.which(name)]
C23 = [[name, "-xc", "-std=c2x"] for name in ("gcc", "gcc-14", "clang-19") if shutil.which(name)]
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
PRELUDE = """
#include <polder.h>
typedef struct Node {
    struct Node *next;
    long number;
    int small;
    char text[16], lines[3][8];
    struct { char *name; long size; } inner;
} Node;
void work(pol_chan *out, long count);
"""
# Every macro that copies the bytes of a T, which `v` points to.
COPYING = [
    "pol_send(ch, v)",
    "pol_send_until(ch, v, 0)",
    "pol_recv(ch, v)",
    "pol_recv_until(ch, v, 0)",
    "pol_give(ch, v, r)",
    "pol_give_until(ch, v, r, 0)",
    "POL_SEND(ch, v)",
    "POL_RECV(ch, v)",
    "POL_GIVE(ch, v, r)",
    "POL_SLICE_APPEND(r, s, T, v)",
    "POL_SLICE_EXTEND(r, s, T, v, 0)",
    "pol_map_put(m, pol_key_int(1), v)",
]


def copying(name: str, definition: str, calls: list[str]) -> str:
    body = "".join(f"(void){call}; " for call in calls)
    return f"""namespace {name} {{ {definition}; POL_TYPE(T);
        void f(pol_chan *ch, pol_region *r, pol_slice *s, pol_map *m, T *v) {{ {body} }} }}"""


def has_nullptr(compiler: list[str]) -> bool:
    command = [*compiler, "-fsyntax-only", "-"]
    return subprocess.run(command, input=b"void *p = nullptr;", capture_output=True).returncode == 0


class Compiling(unittest.TestCase):
    def compile(
        self, compilers: Commands, flags: list[str], code: str
    ) -> Iterator[subprocess.CompletedProcess[str]]:
        if not compilers:
            self.skipTest("no such compiler")
        for compiler in compilers:
            command = [*compiler, "-fsyntax-only", *flags, str(TESTS.parent / "include"), "-"]
            source = f"{PRELUDE}{code}\n"
            yield subprocess.run(command, input=source, capture_output=True, text=True)

    def refused(self, code: str, words: str, compilers: Commands = C + CXX) -> None:
        for run in self.compile(compilers, ["-isystem"], code):
            errors = "\n".join(re.findall(r"error: .*", run.stderr))
            self.assertRegex(errors, words, f"{run.args[0]}: {code}\n{run.stderr}")

    def accepted(self, code: str, compilers: Commands = C + CXX) -> None:
        for run in self.compile(compilers, [*STRICT, "-I"], code):
            self.assertEqual(run.returncode, 0, f"{run.args[0]}:\n{run.stderr}")

    def test_missing_routine_is_an_error_that_names_it(self) -> None:
        self.refused("void f(void) { POL_GO(work, NULL, 1); }", "missing_POL_ROUTINE_for_work")

    def test_wrong_argument_count_does_not_blame_the_routine(self) -> None:
        code = "POL_ROUTINE(work, pol_chan *, long); void f(void) { POL_GO(work, NULL); }"
        self.refused(code, r"\A(?!(.|\n)*missing_POL_ROUTINE)(.|\n)*(too few|no matching)")

    def test_routine_with_other_types_than_its_function(self) -> None:
        for types in ("pol_chan *, int", "Node *, long"):
            self.refused(f"POL_ROUTINE(work, {types});", "list exactly the parameter types of work")

    def test_try_of_a_routine_that_returns_no_int(self) -> None:
        code = "{} job(int); POL_ROUTINE(job, int); void f(pol_group *g) {{ POL_GO_TRY(g, job, 1); }}"
        for result in ("void", "bool"):
            self.refused(code.format(result), "must return int")
        self.accepted(code.format("int"))

    def test_routine_whose_argument_cannot_be_copied_as_bytes(self) -> None:
        code = "struct Owner { ~Owner(); }; void own(Owner); POL_ROUTINE(own, Owner);"
        self.refused(code, "copied as bytes", CXX)

    def test_each_macro_refuses_a_value_that_cannot_be_copied_as_bytes(self) -> None:
        for call in COPYING:
            self.refused(copying("a", "struct T { ~T(); }", [call]), "not trivially copyable", CXX)

    def test_each_kind_of_value_that_cannot_be_copied_as_bytes(self) -> None:
        for definition in (
            "struct T { T(const T &); }",
            "struct T { T(T &&); }",
            "struct T { virtual void f(); }",
            "struct Owner { ~Owner(); }; typedef const Owner T[2]",
        ):
            self.refused(copying("a", definition, COPYING[:1]), "not trivially copyable", CXX)

    def test_values_that_can_be_copied_as_bytes(self) -> None:
        definitions = (
            "struct T { T(int); int x = 1; }",
            "struct T { T(T &&) = default; int x; }",
            "struct Owner { ~Owner(); }; typedef Owner *T",
            "typedef std::pair<int, long> T",
            "typedef std::pair<int, long> T[2]",
        )
        code = "".join(copying(f"n{i}", text, COPYING) for i, text in enumerate(definitions))
        self.accepted("#include <utility>\n" + code, CXX)

    def test_nullptr_goes_wherever_null_does(self) -> None:
        body = "".join(f"(void){call}; " for call in COPYING[:-1]).replace(", v", ", nullptr")
        code = f"""typedef Node T; POL_TYPE(T, next); POL_ROUTINE(work, pol_chan *, long);
            static_assert(POL_IMPL_SEND_SIZE(nullptr) == 0, "nullptr has no message");
            void f(pol_chan *ch, pol_region *r, pol_slice *s, Node *n, void (*fn)(void *)) {{
                {body}
                (void)POL_RECV(nullptr, n); POL_STORE(n, next, nullptr); POL_KEEP_ALIVE(nullptr);
                POL_GO(work, nullptr, 1); POL_GO_IN(nullptr, work, ch, 1);
                POL_SPAWN(nullptr, work, ch, 1); pol_spawn(nullptr, fn, nullptr, 0); }}"""
        self.accepted(code, CXX)
        self.accepted(code, list(filter(has_nullptr, C23)))

    def test_draft_of_c23_without_nullptr(self) -> None:
        self.accepted("int f(pol_chan *ch) { return pol_recv(ch, NULL); }", C23)

    def test_routines_of_every_shape(self) -> None:
        self.accepted("""
            typedef struct { int x, y; } Point;
            typedef char Id[16];
            void none(void); POL_ROUTINE(none);
            __attribute__((noreturn)) void endless(int); POL_ROUTINE(endless, int);
            Point shapes(const Point, Id, int (*)(int), const char *const, bool, float);
            POL_ROUTINE(shapes, const Point, Id, int (*)(int), const char *, bool, float);
            int f(Point p, Id id) { POL_GO(none); return POL_GO(shapes, p, id, NULL, "", 1, 2); }
        """)
        self.accepted("void two(int) noexcept; void two(char *); POL_ROUTINE(two, int);", CXX)

    def test_missing_type_is_named(self) -> None:
        self.refused("void f(pol_region *r) { POL_NEW(r, Node); }", "missing_POL_TYPE_for_Node")

    def test_listed_field_that_is_no_pointer(self) -> None:
        for field in ("number", "small", "text", "lines", "inner"):
            self.refused(f"POL_TYPE(Node, next, {field});", "not a pointer, a pol_slice or an array")
        self.refused("POL_TYPE_POINTER(long);", "not a pointer, a pol_slice or an array")

    def test_fields_of_every_shape(self) -> None:
        self.accepted("""
            typedef struct {
                void *any; const char *const fixed; struct Opaque *volatile opaque;
                void (*call)(void); Node *row[2], *grid[2][2], node; char (*line)[8];
                pol_slice slice, slices[2];
            } All;
            POL_TYPE(All, any, fixed, opaque, call, row, grid, node.inner.name, line, slice, slices);
            POL_TYPE_POINTER(pol_slice);
        """)
        code = "typedef struct { _Atomic(void *) a; Node *_Atomic b[2]; } T; POL_TYPE(T, a, b);"
        self.accepted(code, C)

    def test_appending_an_element_of_another_size(self) -> None:
        start = "POL_TYPE(Node, next); void f(pol_region *r, pol_slice *s, long v) {"
        for call in ("POL_SLICE_APPEND(r, s, Node, &v)", "POL_SLICE_EXTEND(r, s, Node, &v, 1)"):
            self.refused(f"{start} {call}; }}", "element_is_not_of_the_slice_type", C)

    def test_appending_literals_and_untyped_elements(self) -> None:
        code = """POL_TYPE(Node, next); void f(pol_region *r, pol_slice *s, long v, void *p) {
            POL_SLICE_APPEND(r, s, Node, &(Node){.number = v, .small = 1});
            POL_SLICE_EXTEND(r, s, Node, p, 2); POL_SLICE_EXTEND(r, s, Node, NULL, 0); }"""
        self.accepted(code, C)


if __name__ == "__main__":
    script_tests.main()
