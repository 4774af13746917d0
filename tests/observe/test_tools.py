#!/usr/bin/env python3
"""Traces, `polder report`, `polder scale` and the gdb script. tools/meson.build sets the environment."""

import gzip
import json
import os
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "harness"))
from script_tests import InScratch, main

# Recorded from `subject service` in format version 1. Never change it: add one for each version.
VERSION_1 = HERE / "trace-version-1.json"
VERSION_2 = HERE / "trace-version-2.json"  # of `subject kitchen`
ODD_NAME = '</title><b id=x>"&amp;\\\n\ufffd\u00e9'
QUESTIONS = [
    "polder goroutines",
    "polder regions",
    "polder goroutine all",
    "polder goroutine all frame apply all -s print patience",
    "polder goroutine 99999",
    "echo afterwards\\n",
    "backtrace",
]
Result = subprocess.CompletedProcess[str]
Event = dict[str, Any]


def run(*command: str | Path, **environment: str) -> Result:
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        env={**os.environ, "POLDER_WORKERS": "2", **environment},
        timeout=100,
    )


def events(path: Path, category: str) -> list[Event]:
    return [e for e in json.loads(path.read_bytes())["traceEvents"] if e.get("cat") == category]


class Page(HTMLParser):
    def __init__(self, source: str) -> None:
        super().__init__()
        self.tags: list[tuple[str, dict[str, str | None]]] = []
        self.text = ""
        self.feed(source)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data: str) -> None:
        self.text += data + "|"

    def shapes(self, style: str) -> int:
        return sum(t in ("path", "rect") and a.get("class") == style for t, a in self.tags)


class Tools(InScratch):
    def record(self, *scene: str, **environment: str) -> tuple[Path, Result]:
        trace = self.dir / "trace.json"
        result = run(os.environ["SUBJECT"], *scene, POLDER_TRACE=str(trace), **environment)
        self.assertEqual(result.returncode, 0, result.stderr)
        return trace, result

    def report(self, trace: Path, *options: str | Path) -> Result:
        return run(os.environ["POLDER"], "report", trace, "-o", self.dir / "page.html", *options)

    def page(self, trace: Path, *options: str) -> Page:
        result = self.report(trace, *options)
        self.assertEqual(result.returncode, 0, result.stderr)
        page = Page((self.dir / "page.html").read_text())
        self.assertEqual("truncated" in result.stderr, "truncated" in page.text)
        return page


class Trace(Tools):
    def test_collections_pause_holders_and_no_bystander(self) -> None:
        trace, result = self.record("service", POLDER_DEBUG="")
        names = {e["args"]["goroutine"]: e["name"] for e in events(trace, "run")}
        collections = events(trace, "gc")
        self.assertEqual(sum("partial" not in e["args"] for e in collections), int(result.stdout))
        paused = {names[g] for e in collections for g in e["args"]["paused"]}
        self.assertIn("look_up", paused)
        self.assertNotIn("serve", paused)
        self.assertIn("serve", names.values())
        self.assertIn("refresh", {names[e["args"]["collector"]] for e in collections})

    def test_stops_of_one_collection_count_as_one(self) -> None:
        trace, result = self.record("service", POLDER_DEBUG="gcstress,incremental")
        self.assertIn("part of a collection", {e["name"] for e in events(trace, "gc")})
        self.assertIn(f"|collections|{int(result.stdout)}|", self.page(trace).text)

    def test_turns_overlap_neither_on_a_worker_nor_of_a_goroutine(self) -> None:
        trace, _ = self.record("service", POLDER_DEBUG="")
        free_at: dict[tuple[str, int], float] = {}
        for turn in sorted(events(trace, "run"), key=lambda e: (e["ts"], e["dur"])):
            self.assertIn(turn["tid"], (1, 2))
            for key in ("worker", turn["tid"]), ("goroutine", turn["args"]["goroutine"]):
                self.assertGreaterEqual(turn["ts"] + 1e-4, free_at.get(key, 0), key)
                free_at[key] = turn["ts"] + turn["dur"]

    def test_every_region_grows_and_ends_empty(self) -> None:
        trace, _ = self.record("service", POLDER_DEBUG="")
        sizes = sorted(events(trace, "region"), key=lambda e: float(e["ts"]))
        self.assertEqual(set({e["id"]: e["args"]["bytes"] for e in sizes}.values()), {0})
        self.assertGreater(max(e["args"]["bytes"] for e in sizes if e["name"] == "log"), 1500000)

    def test_names_stay_text_and_later_runs_keep_earlier_ones(self) -> None:
        self.file("trace.json", b"an older, longer file" * 10000)
        trace, _ = self.record("names", "3")
        for category in "run", "region":
            runs = {e["pid"] for e in events(trace, category) if e["name"] == ODD_NAME}
            self.assertEqual(runs, {1, 2, 3})
        page = self.page(trace)
        self.assertIn(ODD_NAME.replace("\n", "\u240a"), page.text)
        self.assertFalse([tag for tag in page.tags if "id" in tag[1]])

    def test_hung_program_leaves_a_trace_and_keeps_it_from_another(self) -> None:
        trace = self.file("trace.json", b"")
        environment = {**os.environ, "POLDER_TRACE": str(trace)}
        with subprocess.Popen([os.environ["SUBJECT"], "hang"], env=environment) as program:
            try:
                while b'"cat":"gc"' not in trace.read_bytes():
                    self.assertIsNone(program.poll())
                    time.sleep(0.01)
                self.assertIn("another process", self.record("busy")[1].stderr)
            finally:
                program.kill()
        self.assertRegex(self.page(trace).text, "(?s)truncated.*full collection of")
        (other,) = self.dir.glob("trace.json.*")
        self.assertIn("yield_often", {e["name"] for e in events(other, "run")})

    def test_file_that_cannot_be_written_fails_the_run(self) -> None:
        for path in str(self.dir / "missing" / "trace.json"), str(self.dir), "/dev/full":
            result = run(os.environ["SUBJECT"], "busy", POLDER_TRACE=path)
            self.assertEqual(result.returncode, 1)
            self.assertIn(f"polder: POLDER_TRACE: cannot write {path}: ", result.stderr)

    def test_reader_that_goes_away_does_not_end_the_program(self) -> None:
        script = 'set -o pipefail; "$SUBJECT" busy 5000 3>&1 >/dev/null | head -c 1000'
        # On one worker every yield is an event, so the trace cannot fit in the pipe.
        result = run("bash", "-c", script, POLDER_TRACE="/dev/fd/3", POLDER_WORKERS="1")
        self.assertEqual(result.returncode, 0, result.stderr)
        self.assertEqual(result.stderr.count("the trace ends here"), 1)


def line_of(comment: str) -> str:
    lines = (HERE / "subject.c").read_text().splitlines()
    (number,) = (i + 1 for i, line in enumerate(lines) if f"/* {comment} */" in line)
    return f"subject.c:{number}"


class Waits(Tools):
    def test_waits_have_their_object_and_their_line(self) -> None:
        for program in "SUBJECT", "SUBJECT_WITH_LIBRARY":
            trace = self.dir / "trace.json"
            self.assertEqual(run(os.environ[program], "kitchen", POLDER_TRACE=str(trace)).stderr, "")
            text = self.page(trace).text
            self.assertIn('|"orders"|channel of 2|mostly full (', text)
            self.assertIn(f"|send in kitchen ({line_of('the wait for room')})|", text)
            self.assertIn("|receive in cook (subject.c:", text)
            self.assertIn("|till|mutex|", text)
            self.assertIn(f"|lock in cook ({line_of('the wait for the till')})|", text)
            self.assertIn('|"cooks"|group|', text)
            self.assertEqual(text.count(f"|made in kitchen ({line_of('where replies are made')})|"), 1)
            self.assertRegex(text, r'"first reply"\|channel of 1\|[^|]*\|1\|')

    def test_lock_does_not_inherit_a_name(self) -> None:
        text = self.page(self.record("reuse")[0]).text
        self.assertIn('|"first lock"|mutex|1|', text)
        self.assertIn("|till|mutex|2|", text)

    def test_senders_that_wait_at_once_do_not_multiply_the_time_full(self) -> None:
        waits = events(self.record("crowd")[0], "wait")
        rows = {e["args"]["row"]: e["args"] for e in waits if e["args"]["kind"] == "send"}
        self.assertGreater(len(rows), 1)
        full = sum(row["blocked"] for row in rows.values())
        self.assertGreaterEqual(full, 100000)
        self.assertLessEqual(full, max(e["ts"] for e in waits))

    def test_exit_ends_the_trace(self) -> None:
        self.assertIn("first reply", {e["name"] for e in events(self.record("leave")[0], "wait")})

    def test_many_waits_and_regions_are_all_counted_in_a_small_file(self) -> None:
        trace, result = self.record("rally", "600000", POLDER_WORKERS="1", POLDER_DEBUG="")
        rows = {e["args"]["row"]: e["args"]["waits"] for e in events(trace, "wait")}
        self.assertAlmostEqual(sum(rows.values()), int(result.stdout), delta=2)
        self.assertGreater(int(result.stdout), 500000)
        self.assertLess(trace.stat().st_size, 25e6)
        self.assertLess(len(events(trace, "region")), 3000)
        self.assertRegex(self.page(trace).text, r"(?s)added up.*\|request\|600000\|")

    def test_goroutine_without_a_worker_is_drawn_as_running(self) -> None:
        trace, _ = self.record("compute", POLDER_WORKERS="1")
        document = json.loads(trace.read_bytes())
        self.assertIn("crunch", {e["name"] for e in events(trace, "compute")})
        document["traceEvents"] = events(trace, "compute")
        page = self.page(self.file("only.json", json.dumps(document).encode()))
        self.assertIn("|crunch #", page.text)
        self.assertEqual((page.shapes("running") > 0, page.shapes("busy")), (True, 0))


class Scale(Tools):
    def command(self, *words: str | Path) -> list[str | Path]:
        return [os.environ["POLDER"], "scale", "--runs=2", "-o", self.dir / "out.html", *words]

    def found(self) -> Any:
        return json.loads((self.dir / "out.json").read_bytes())

    def test_runs_are_held_to_their_cpus_in_alternation_and_only_the_last_is_traced(self) -> None:
        log = self.dir / "log"
        script = 'echo $(nproc)${POLDER_TRACE:+t}$POLDER_WORKERS >>"$0"'
        result = run(*self.command("--", "sh", "-c", script, log), POLDER_TRACE="unwanted")
        self.assertEqual(result.returncode, 0, result.stderr)
        counts = [str(point["cpus"]) for point in self.found()["points"]]
        self.assertEqual((counts[0], counts[-1]), ("1", str(len(os.sched_getaffinity(0)))))
        self.assertEqual(log.read_text().split(), [*counts, *counts[::-1], counts[-1] + "t"])
        self.assertRegex(result.stdout, "(?s)POLDER_WORKERS was taken out.*left no trace")
        self.assertIsNone(self.found()["why"])

    def test_figures_and_waits_of_a_script_with_several_programs(self) -> None:
        script = '"$SUBJECT" leave && "$SUBJECT" fixed && "$SUBJECT" names 2'
        result = run(*self.command("sh", "-c", script))
        self.assertEqual(result.returncode, 0, result.stderr)
        found = self.found()
        self.assertEqual((found["format"], found["version"]), ("polder-scale", 1))
        first, last = found["points"][0], found["points"][-1]
        self.assertAlmostEqual(last["time"], sum(last["times"]) / 2, 6)
        self.assertAlmostEqual(last["efficiency"], first["time"] / last["time"] / last["cpus"], 6)
        self.assertGreater(last["memory"], 500000)
        waits = {thing["name"]: thing for thing in found["why"]["waits"]}
        self.assertEqual(waits['"orders"']["state"], "mostly full")
        self.assertEqual(waits['"first reply"']["waits"], 2)
        self.assertGreaterEqual(found["why"]["collections"]["count"], 2)
        for shown in result.stdout, Page((self.dir / "out.html").read_text()).text:
            for part in "orders", "4 calls of pol_run in 3", "number of workers (1)", "Lost to coll":
                self.assertIn(part, shown)

    def test_every_run_gets_all_the_input_and_may_print_a_lot(self) -> None:
        program = ["sh", "-c", '[ "$(cat)" = hello ] && head -c 30000000 /dev/zero']
        for script in 'echo hello | "$@"', '"$@" <"$0"':
            result = run("sh", "-c", script, self.file("in", b"hello"), *self.command(*program))
            self.assertEqual(result.returncode, 0, result.stderr)
            self.assertLess(len(result.stdout + result.stderr), 5000)

    def test_one_cpu_is_measured_and_said_to_be_alone(self) -> None:
        cpu = max(os.sched_getaffinity(0))
        result = run("taskset", "-c", str(cpu), *self.command("true"))
        self.assertIn("Only one CPU", result.stdout)
        self.assertEqual([point["cpu_list"] for point in self.found()["points"]], [[cpu]])

    def test_trouble_is_named_and_keeps_the_old_page(self) -> None:
        page = self.file("out.html", b"old")
        troubles: list[tuple[list[str], int, str]] = [
            (["sh", "-c", "echo sorry; exit 3"], 1, "(?s)exited with status 3.*sorry"),
            (["sh", "-c", "kill -KILL $$"], 1, "killed by signal 9"),
            (["--timeout=1", os.environ["SUBJECT"], "hang"], 1, "(?s)hangs.*its sleep to end"),
            ([str(self.dir / "missing")], 2, "cannot run .*No such file"),
            (["-o", str(self.dir / "no" / "page.html"), "true"], 2, "^polder scale: cannot write"),
            (["--input", str(self.dir), "true"], 2, "Is a directory"),
            (["cat", str(page)], 2, "would overwrite"),
            (["--runs=0", "true"], 2, "--runs expects"),
            (["--cpus=99999", "true"], 2, "--cpus expects"),
            ([], 2, "name the program"),
        ]
        for words, status, reason in troubles:
            result = run(*self.command(*words))
            self.assertEqual(result.returncode, status, result.stderr)
            self.assertRegex(result.stderr, reason)
        self.assertEqual((list(self.dir.iterdir()), page.read_bytes()), ([page], b"old"))

    def test_interruption_ends_the_program_and_keeps_the_times(self) -> None:
        script = '[ -z "$POLDER_TRACE" ] || { echo $$ >"$0"; exec sleep 100; }'
        fifo = self.dir / "fifo"
        os.mkfifo(fifo)
        with subprocess.Popen(
            ["env", "--default-signal=INT", f"TMPDIR={self.dir}"]
            + [str(word) for word in self.command("sh", "-c", script, fifo)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as scale:
            pid = int(fifo.read_text())
            scale.send_signal(signal.SIGINT)
        self.assertEqual(scale.returncode, -signal.SIGINT)
        self.assertFalse(Path(f"/proc/{pid}").exists() or list(self.dir.glob("polder-scale-*")))
        self.assertEqual(self.found()["runs"], 2)


class Report(Tools):
    def test_version_2_still_opens(self) -> None:
        self.assertEqual(self.report(VERSION_2).stderr, "")
        text = self.page(VERSION_2).text
        self.assertRegex(text, r'"orders"\|channel of 2\|mostly full .*\n\|send in kitchen \(subject\+0x')
        self.assertIn("|till|mutex|", text)

    def test_version_1_still_opens(self) -> None:
        page = self.page(VERSION_1)
        pauses = [e["dur"] for e in events(VERSION_1, "gc")]
        self.assertIn(f"|collections|{len(pauses)}|", page.text)
        self.assertIn(f"|longest pause|{max(pauses):.1f} us|", page.text)
        log = max(e["args"]["bytes"] for e in events(VERSION_1, "region") if e["name"] == "log")
        self.assertIn(f"|log|1|{log / 2**20:.1f} MiB|", page.text)
        self.assertRegex(page.text, r"\|holder\|look_up #")
        self.assertRegex(page.text, r"\|bystander\|serve #")
        self.assertNotRegex(page.text, r"\|holder\|serve|\|bystander\|look_up|truncated")
        for style in "layer0", "layer1", "full", "running", "paused", "collecting":
            self.assertGreater(page.shapes(style), 0, style)
        for tag, attributes in page.tags:
            self.assertFalse({"script", "link", "src", "href"} & {tag, *attributes})

    def test_layout_of_the_file_does_not_matter(self) -> None:
        expected = self.page(VERSION_1).text
        document = json.loads(VERSION_1.read_bytes())
        events_first = {"traceEvents": document.pop("traceEvents")[::-1], **document}
        text = json.dumps(events_first, indent=2).replace("\n", "\r\n")
        found = self.page(self.file(VERSION_1.name, text.encode("utf-8-sig"))).text
        self.assertEqual(sorted(found.split("|")), sorted(expected.split("|")))
        piped = run("bash", "-c", '"$POLDER" report <(cat "$0") -o -', VERSION_1)
        self.assertIn("bystander", piped.stdout)

    def test_standard_input_and_gzip_give_the_same_page(self) -> None:
        whole = VERSION_1.read_bytes()
        expected = self.page(self.file("standard input", whole)).text
        members = gzip.compress(whole[:1000]) + gzip.compress(whole[1000:])
        for content in whole, gzip.compress(whole), members:
            trace = self.file("standard input", content)
            for script in (
                '"$POLDER" report "$0" -o -',
                '"$POLDER" report - -o - <"$0"',
                '(head -c 1 "$0"; tail -c +2 "$0") | "$POLDER" report -o -',
                '(echo a; cat "$0") >"$0.2"; (read -r; "$POLDER" report -o -) <"$0.2"',
            ):
                result = run("bash", "-c", script, trace)
                self.assertEqual((result.returncode, result.stderr), (0, ""), script)
                self.assertEqual(Page(result.stdout).text, expected, script)

    def test_gzip_that_is_cut_short_is_drawn_with_a_warning(self) -> None:
        packed = gzip.compress(VERSION_1.read_bytes())
        for cut in len(packed) // 2, len(packed) - 1:
            self.assertRegex(self.page(self.file("cut.gz", packed[:cut])).text, "(?s)truncated.*serve")

    def test_trouble_with_standard_input_is_named_and_loses_nothing(self) -> None:
        trace = self.file("trace.json", VERSION_1.read_bytes())
        for script, status, reason in [
            ('"$POLDER" report - -o "$0" <"$0"', 2, "would overwrite"),
            ('"$POLDER" report "$0" -o - >>"$0"', 2, "would overwrite"),
            ('"$POLDER" report -o "$0" </dev/null', 2, "name one trace"),
            (': | "$POLDER" report -o "$0"', 1, "standard input: the file is empty"),
            ('"$POLDER" report - -o "$0" <&-', 1, "standard input: cannot read"),
            ('echo { | TMPDIR="$0.d" "$POLDER" report -o "$0"', 1, "fix: set TMPDIR"),
        ]:
            result = run("bash", "-c", script, trace)
            self.assertEqual(result.returncode, status, script)
            self.assertIn(reason, result.stderr)
        self.assertEqual(trace.read_bytes(), VERSION_1.read_bytes())

    def test_events_that_are_not_understood_are_counted(self) -> None:
        self.assertEqual(self.report(VERSION_1).stderr, "")
        self.assertNotIn("understood", self.page(VERSION_1).text)
        whole = VERSION_1.read_bytes()
        total = len(json.loads(whole)["traceEvents"])
        for old, new in (b'"cat":"gc"', b'"cat":"GC"'), (b'"cat":"run",', b""), (b'"C"', b'"i"'):
            trace = self.file("edited.json", whole.replace(old, new))
            line = whole[: whole.index(old)].count(b"\n") + 1
            count = f"{whole.count(old)} of {total}"
            self.assertRegex(self.report(trace).stderr, f": {count} events .* line {line}\n")
            self.assertIn(f"not understood are left out: {count}.", self.page(trace).text)

    def test_trace_may_be_cut_anywhere(self) -> None:
        whole = VERSION_1.read_bytes().replace(b'"cache"', '"c\u20ac\\u00e9"'.encode())
        start = whole.rindex(b"\n", 0, whole.index(b'"cat":"gc"')) - 1
        end = whole.index(b"\n", start + 2) - 1
        mid_character = whole.index("\u20ac".encode(), start) + 1
        for cut in *range(start, end, 7), mid_character, mid_character + 5:
            page = self.page(self.file("cut.json", whole[:cut]))
            self.assertRegex(page.text, r"(?s)truncated.*\|collections\|0\|")
        page = self.page(self.file("cut.json", whole[:end] + bytes(100)))
        self.assertRegex(page.text, r"(?s)truncated.*\|collections\|1\|")

    def test_other_files_get_a_reason_and_no_page(self) -> None:
        good = VERSION_1.read_bytes()
        for content, reason in [
            (b"", "empty"),
            (b"\x7fELF\x02\x01", "not a JSON object"),
            (b"[1, 2]", "not a JSON object"),
            (b'{"traceEvents": [{"cat": "gc"}]}', 'no "otherData"'),
            (b"{1: 2}", "line 1: invalid JSON"),
            (good[:20], "cut short before"),
            (gzip.compress(good)[:-8] + bytes(8), "gzip data is damaged"),
            (gzip.compress(good)[:5], "gzip data is cut short"),
            (gzip.compress(b""), "empty"),
            (good.decode().encode("utf-16"), "UTF-16"),
            (good.replace(b'"version":1', b'"version":99'), "version 99"),
            (good.replace(b'"version":1', b'"version":"x"'), "no valid format version"),
            (good.replace(b"traceEvents", b"other"), 'no "traceEvents"'),
            (good.replace(b'"dur":', b'"dur":-', 1), r'line \d+: .*"dur"'),
            (good.replace(b'"tid":1,', b'"tid":1e9,'), r'line \d+: .*"tid"'),
            (good.replace(b"},\n", b"}\n", 1), "line 3: invalid JSON"),
            (good.replace(b'"ts":458.188', b'"ts":9e15'), r'line 6: .*"ts"'),
            (good.replace(b'"C","pid":1', b'"C","pid":4294967297'), r'line 6: .*"pid"'),
            (good.replace(b'"id":"3"', b'"id":"-3"'), r'line 6: .*"id"'),
            (good.replace(b'"id":"3"', b'"id":""'), r'line 6: .*"id"'),
            (good.replace(b"]}\n", b"],}\n"), "invalid JSON"),
            (good + good, "more text follows"),
        ]:
            with self.subTest(reason):
                result = self.report(self.file("bad.json", content))
                self.assertEqual(result.returncode, 1)
                self.assertRegex(result.stderr, f"^polder report: .*bad.json(?s:.*){reason}")
        self.assertIn("No such file", self.report(self.dir / "missing").stderr)
        self.assertIn("directory", self.report(self.dir).stderr)
        self.assertFalse((self.dir / "page.html").exists())

    def test_bad_usage_loses_nothing(self) -> None:
        trace = self.file("trace.json", VERSION_1.read_bytes())
        for options in "--from=x", "--from=2 --to=1", "--from=1e9", "--what", "more", f"-o{trace}":
            self.assertEqual(self.report(trace, *options.split()).returncode, 2, options)
        self.assertEqual(trace.read_bytes(), VERSION_1.read_bytes())
        self.assertIn("cannot write /dev/full", self.report(trace, "-o/dev/full").stderr)

    def test_window_leaves_out_later_collections(self) -> None:
        second = sorted(e["ts"] for e in events(VERSION_1, "gc"))[1]
        page = self.page(VERSION_1, f"--to={(second - 1) / 1000}")
        self.assertEqual(page.shapes("full") + page.shapes("minor"), 1)


class Release(Tools):
    """Only for a plain release build."""

    def test_long_trace_takes_no_more_memory(self) -> None:
        def peak_kib(yields: str) -> int:
            result = run(os.environ["SUBJECT"], "busy", yields, POLDER_TRACE="/dev/null")
            return int(result.stdout.split()[0])

        self.assertLess(peak_kib("300000"), peak_kib("1") + 2048)

    def gdb(self, *commands: str, core: str = "", program: str = "") -> str:
        script = HERE.parent.parent / "tools" / "polder-gdb.py"
        options = [f"-ex={command}" for command in (f"source {script}", *commands)]
        program = program or os.environ["SUBJECT"]
        result = run("gdb", "-batch", "-nx", *options, program, *filter(None, [core]))
        self.assertNotRegex(result.stderr, "Traceback|Python Exception")
        return result.stdout + result.stderr

    def check_answers(self, shown: str) -> None:
        clerk = r'goroutine (\d+) "clerk" waits to receive from a channel, started at .*ct.c:\d+'
        self.assertRegex(shown, clerk + r"\n(#.*\n)*#.* await_order \(.*\n#.* clerk \(")
        self.assertRegex(shown, r'"sleeper" is running on thread.*\n(#.*\n)*#.* sleeper \(')
        self.assertRegex(shown, r'"shop" .*fixed, [1-9]\d* bytes, held by goroutine [1-9]\d*, goro')
        self.assertIn('"doorman" waits to read from a descriptor (77)', shown)
        self.assertEqual(shown.count("= 4711"), 1)
        self.assertIn("there is no goroutine 99999", shown)
        self.assertRegex(shown, r"afterwards\n#0 .*\n(#.*\n)*#.* trap \(")
        self.assertNotIn("Backtrace stopped", shown)

    def test_gdb_shows_a_live_program_and_its_core_file(self) -> None:
        core, plain = str(self.dir / "core"), str(self.dir / "plain")
        live = self.gdb("run trap", *QUESTIONS, f"polder gcore {core}", f"gcore {plain}", "continue")
        self.assertIn("exited normally", live)
        self.check_answers(live)
        self.check_answers(self.gdb(*QUESTIONS, core=core))
        # Whether gdb's own gcore gets the stacks depends on its version and the kernel's.
        self.assertRegex(self.gdb("polder goroutines", core=plain), '"clerk"|with `polder gcore')

    def test_gdb_shows_the_core_file_of_a_crash(self) -> None:
        if not Path("/proc/sys/kernel/core_pattern").read_text().startswith("core"):
            self.skipTest("the kernel sends core files elsewhere")
        script = 'cd "$0" && ulimit -c unlimited && exec "$SUBJECT" trap'
        if run("bash", "-c", script, self.dir).returncode == 1:
            self.skipTest("core files are not allowed")
        (core,) = self.dir.glob("core*")
        self.check_answers(self.gdb(*QUESTIONS, core=str(core)))

    def stripped(self, variable: str) -> str:
        copy = str(self.dir / variable.lower())
        subprocess.run(["strip", "-o", copy, os.environ[variable]], check=True)
        return copy

    def test_gdb_needs_no_debug_information_or_symbols_of_the_library(self) -> None:
        library, core = self.stripped("LIBRARY"), str(self.dir / "core")
        start = [f"set exec-wrapper env LD_PRELOAD={library}", "run trap", "info sharedlibrary"]
        live = self.gdb(*start, *QUESTIONS, f"polder gcore {core}")
        self.assertIn(f"(*)     {library}", live)
        self.assertNotIn("libpolder.so", live)
        self.check_answers(live)
        self.check_answers(self.gdb(*QUESTIONS, core=core))

    def test_gdb_shows_a_stripped_program_that_has_the_library_inside(self) -> None:
        program, core = self.stripped("SUBJECT_WITH_LIBRARY"), str(self.dir / "core")
        live = self.gdb("run trap", *QUESTIONS, f"polder gcore {core}", program=program)
        for shown in live, self.gdb(*QUESTIONS, core=core, program=program):
            self.assertRegex(shown, r'"clerk" waits to receive .*\n(#\d+ +0x.*\n){3}')
            self.assertRegex(shown, r'"shop" .*fixed, [1-9]\d* bytes, held by goroutine [1-9]')

    def test_gdb_explains_a_program_that_has_not_started(self) -> None:
        self.assertIn("a program that has started", self.gdb("polder goroutines"))


if __name__ == "__main__":
    main()
