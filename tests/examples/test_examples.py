#!/usr/bin/env python3
"""Runs the examples as a user would. The environment names them: WORDFREQ and ORDERS."""

import os
import pty
import random
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "harness"))
from script_tests import InScratch, main

CHUNK = 64 * 1024
REFERENCE = r"""
    find -H "$@" -type f -exec sh -c 'for f; do cat "$f"; echo; done' sh {} + |
    tr -cs 'A-Za-z0-9_\200-\377' '\n' | sed '/^$/d' | sort | uniq -c | sed 's/^ *//' |
    sort -t ' ' -k1,1nr -k2
"""
Result = subprocess.CompletedProcess[bytes]


def wordfreq(*arguments: str | Path, stdin: bytes = b"", workers: int = 2) -> Result:
    return subprocess.run(
        [os.environ["WORDFREQ"], *arguments],
        input=stdin,
        capture_output=True,
        env={**os.environ, "POLDER_WORKERS": str(workers)},
    )


def shell(script: str, *arguments: str | Path) -> Result:
    return subprocess.run(
        ["bash", "-c", script, "bash", *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env={**os.environ, "LC_ALL": "C"},
    )


def peak_kib(result: Result) -> int:
    """What `time -f %M` printed."""
    return int(result.stderr.split()[-1])


class ExampleTest(InScratch):
    def expect(self, result: Result, stdout: bytes, status: int = 0) -> None:
        self.assertEqual(result.returncode, status, result.stderr.decode(errors="replace"))
        self.assertTrue(result.stdout == stdout, f"{result.stdout[:300]!r} != {stdout[:300]!r}")

    def expect_agreement(self, path: Path, workers: int = 2) -> None:
        expected = shell(REFERENCE, path).stdout
        self.assertNotEqual(expected, b"")
        self.expect(wordfreq("--top", "0", path, workers=workers), expected)


class Wordfreq(ExampleTest):
    def test_tree_of_random_bytes_agrees_with_coreutils(self) -> None:
        dice = random.Random(1)
        alphabet = b"aabbcXY_09\x80\xff \n\0\t.-\x7f@[`{/:"
        for i in range(40):
            size = dice.choice([0, 1, 100, 3000, CHUNK if i % 8 == 0 else 7])
            self.file(f"{i % 3}/{i % 5}/{i}", bytes(dice.choices(alphabet, k=size)))
        for workers in (1, 2, 8):
            self.expect_agreement(self.dir, workers)

    def test_words_at_the_edges_of_a_chunk_are_whole(self) -> None:
        for offset in range(-5, 3):
            self.file(str(offset), b" " * (CHUNK + offset) + b"edge of\0it")
        self.expect_agreement(self.dir)

    def test_word_longer_than_many_chunks_is_one_word(self) -> None:
        huge = b"x" * (9 * CHUNK + 1)
        self.expect_agreement(self.file("huge", b"a " + huge + b" b " + huge + b"y " + huge))

    def test_files_do_not_run_together(self) -> None:
        self.expect(wordfreq(self.file("a", b"one"), self.file("b", b"one")), b"2 one\n")

    def test_empty_inputs_print_nothing(self) -> None:
        self.file("empty", b"")
        self.file("blank", b" \n\0")
        self.expect(wordfreq(self.dir, "-"), b"")

    def test_ties_are_in_byte_order(self) -> None:
        result = wordfreq("-", stdin=b"\xc3\xa9 b ab a B _ 9 z z")
        self.expect(result, b"2 z\n1 9\n1 B\n1 _\n1 a\n1 ab\n1 b\n1 \xc3\xa9\n")

    def test_utf16_is_counted_as_bytes_with_a_warning(self) -> None:
        result = wordfreq("-", stdin=b"\xff\xfe \0a\0a\0")
        self.expect(result, b"2 a\n1 \xff\xfe\n")
        self.assertIn(b"UTF-16", result.stderr)

    def test_byte_order_mark_joins_the_first_word_with_a_warning(self) -> None:
        result = wordfreq("-", stdin=b"\xef\xbb\xbfa a a")
        self.expect(result, b"2 a\n1 \xef\xbb\xbfa\n")
        self.assertIn(b"byte-order mark", result.stderr)

    def test_top_limits_the_lines(self) -> None:
        words = self.file("words", b" ".join(b"w%02d" % i for i in range(30)))
        for options, lines in ("", 20), ("--top 3", 3), ("--top=0", 30), ("--top=99", 30):
            expected = b"".join(b"1 w%02d\n" % i for i in range(lines))
            self.expect(wordfreq(*options.split(), words), expected)

    def test_standard_input_named_twice_is_read_once(self) -> None:
        self.expect(wordfreq("-", "-", stdin=b"word " * 50000), b"50000 word\n")

    def test_slow_pipe_does_not_split_a_word(self) -> None:
        self.expect(shell('$WORDFREQ <(printf "ha"; sleep 0.05; printf "lf")'), b"1 half\n")

    def test_fifo_in_a_tree_is_not_opened(self) -> None:
        self.file("plain", b"word")
        os.mkfifo(self.dir / "fifo")
        self.expect(wordfreq(self.dir), b"1 word\n")

    def test_only_named_links_are_followed(self) -> None:
        self.file("tree/plain", b"word")
        for name, target in ("up", ".."), ("twin", "plain"), ("self", "self"), ("lost", "none"):
            (self.dir / "tree" / name).symlink_to(target)
        (self.dir / "link").symlink_to("tree")
        self.expect(wordfreq(self.dir / "link"), b"1 word\n")
        self.expect(wordfreq(self.dir / "tree/twin"), b"1 word\n")

    def test_bad_path_is_named_and_the_rest_counted(self) -> None:
        good = self.file("good", b"word")
        (self.dir / "loop").symlink_to("loop")
        (self.dir / "dangling").symlink_to("nothing")
        for bad in self.dir / "missing", self.dir / "loop", self.dir / "dangling", good / "x", "":
            result = wordfreq(str(bad), good)
            self.expect(result, b"1 word\n", status=1)
            self.assertIn(f"wordfreq: {bad}: ".encode(), result.stderr)

    def test_forbidden_file_and_directory_are_named(self) -> None:
        self.file("tree/good", b"word")
        self.file("tree/secret", b"hidden").chmod(0)
        vault = self.dir / "tree/vault"
        vault.mkdir(0)
        self.addCleanup(vault.chmod, 0o700)
        # Root may read anything, until it gives up that capability.
        unprivileged = "setpriv --bounding-set=-dac_override,-dac_read_search --inh-caps=-all"
        launcher = unprivileged if os.geteuid() == 0 else ""
        if shell(f'{launcher} true && ! {launcher} cat "$1"/tree/secret', self.dir).returncode:
            self.skipTest("permissions cannot be enforced here")
        result = shell(f'{launcher} $WORDFREQ "$1"/tree', self.dir)
        self.expect(result, b"1 word\n", status=1)
        self.assertIn(b"secret: Permission denied", result.stderr)
        self.assertIn(b"vault: Permission denied", result.stderr)

    def test_lost_output_is_a_failure(self) -> None:
        for redirection in ">&-", ">/dev/full":
            result = shell(f'$WORDFREQ "$1" {redirection}', self.file("a", b"word"))
            self.expect(result, b"", status=1)
            self.assertIn(b"standard output", result.stderr)

    def test_closed_input_is_named(self) -> None:
        result = shell('$WORDFREQ "$1" - <&-', self.file("a", b"word"))
        self.expect(result, b"1 word\n", status=1)
        self.assertIn(b"standard input", result.stderr)

    def test_bad_usage_is_refused(self) -> None:
        for arguments in "", "--top", "--nope -":
            self.expect(wordfreq(*arguments.split()), b"", status=2)
        for count in "", "-1", "x", "3x", "9" * 30:
            self.expect(wordfreq("--top", count, "-"), b"", status=2)

    def test_summary_has_every_figure(self) -> None:
        summary = wordfreq("-", stdin=b"word").stderr.decode()
        for label in "goroutines", "regions reclaimed", "collections", "holder", "bystander":
            self.assertIn(label, summary)
        self.assertNotIn("\r", summary)

    def test_terminal_shows_progress(self) -> None:
        screen, terminal = pty.openpty()
        command = [os.environ["WORDFREQ"], "-"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=terminal):
            os.close(terminal)
            self.assertIn(b"\r", os.read(screen, 100))
        os.close(screen)


class Memory(ExampleTest):
    """Only for a plain release build."""

    def test_wordfreq_does_not_grow_with_its_input(self) -> None:
        script = 'yes "some words" | head -c "$1" | env POLDER_WORKERS=2 time -f %M $WORDFREQ -'
        small, large = shell(script, str(11 << 18)), shell(script, str(11 << 23))
        self.expect(large, b"8388608 some\n8388608 words\n")
        self.assertLess(peak_kib(large), peak_kib(small) + 16 * 1024)

    def test_orders_moves_items_and_stays_small(self) -> None:
        result = shell("env POLDER_WORKERS=2 time -f %M $ORDERS")
        self.expect(result, b"4999995000000\n")
        self.assertLess(peak_kib(result), 32 * 1024)
        self.assertRegex(result.stderr, rb"collections moved [1-9]")


if __name__ == "__main__":
    main()
