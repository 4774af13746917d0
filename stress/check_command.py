#!/usr/bin/env python3
"""Tests `polder stress`, and that a seed gives the same run in each new process.

usage: check_command.py POLDER BUGS TORTURE FAILURES
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
from xml.etree import ElementTree

from checks import expect, run, run_checks

polder, bugs, torture, failures = sys.argv[1:5]


def stress(*arguments: str) -> subprocess.CompletedProcess[str]:
    return run([polder, "stress", *arguments])


def shell(script: str) -> list[str]:
    return ["--", "sh", "-c", script]


def test_bad_usage_is_status_2() -> None:
    expect(run([polder]), 2, "usage:")
    expect(run([polder, "stres"]), 2, '"stres"')
    expect(stress(), 2, "name the program")
    expect(stress("--nonsense", "--", "true"), 2, "--nonsense")
    expect(stress("--", "/no/such/program"), 2, "cannot run /no/such/program")
    expect(stress("--input", "/no/such/file", "--", "true"), 2, "cannot read")
    for option in "--runs", "--jobs", "--timeout":
        for value in "0", "-1", "x", "", "1x", "nan", "99999999999999999999999":
            expect(stress(option, value, "--", "true"), 2, f"{option} expects")
    expect(stress("--unseeded", "--simulate", "--", "true"), 2, "needs seeds")
    for option in "-o", "--junit":
        expect(stress(option, "/no/such/file", "--", "true"), 2, "cannot write")
        expect(stress("--runs", "1", option, "/dev/full", "--", "true"), 2, "cannot write")
    expect(stress("--help"), 0, "--runs")


def test_every_seed_is_tried_once() -> None:
    with tempfile.NamedTemporaryFile("r") as seeds:
        script = shell(f"echo $POLDER_SEED >> {seeds.name}")
        result = stress("--runs", "20", "--seed", "5", "--jobs", "3", *script)
        expect(result, 0, "no call of pol_run")
        assert sorted(map(int, seeds)) == list(range(5, 25))


def test_lowest_failing_seed_is_reported_though_it_ends_last() -> None:
    script = "case $POLDER_SEED in 1) ;; 2) sleep 0.2; printf second; exit 7 ;; *) exit 1 ;; esac"
    expect(stress("--jobs", "4", *shell(script)), 1, "second\n", "seed 2 failed: exit status 7")


def test_failures_are_counted() -> None:
    script = shell("exit $((POLDER_SEED % 3 == 0))")
    expect(stress("--runs", "12", "--keep-going", *script), 1, "4 of 12 runs failed", "seed 3")


def test_crash_shows_the_last_steps() -> None:
    expect(stress("--", bugs, "check_then_act"), 1, "crash, signal 6", "calls pol_mutex_lock in ")


def headline(output: str) -> str:
    found = re.search(r"^--- (?:seed|run) \d+ failed: (.*)$", output, re.MULTILINE)
    assert found, output
    return found[1]


def line_of(mark: str) -> str:
    """The place in failures.c that has this comment."""
    with open(os.path.join(os.path.dirname(__file__), "failures.c"), encoding="ascii") as source:
        (number,) = (n for n, line in enumerate(source, 1) if f"/* {mark} */" in line)
    return f"(failures.c:{number})"


def test_crash_shows_its_line_and_stack() -> None:
    for way in "--runs=1", "--unseeded":
        for kind in "fault", "division", "bad_call", "overflow":
            output = expect(stress(way, "--", failures, kind), 1, "polder: crash: ")
            assert headline(output).endswith(line_of(kind)), output
            assert kind == "overflow" or f"    first {line_of('dispatch')}\n" in output, output
            assert "libpolder" not in output, output


def test_headline_is_the_cause() -> None:
    causes = {
        "assertion": "assertion failed: zero == 1",
        "misuse": 'misuse of pol_mutex_unlock: goroutine 1 unlocks a mutex that is not locked',
        "overflow": "stack overflow",
        "closed": "send to a closed channel",
    }
    for kind, cause in causes.items():
        output = expect(stress("--strict", "--", failures, kind), 1)
        assert headline(output).startswith(cause), output
    expect(stress("--runs", "3", "--", failures, "closed"), 0)
    race = "echo 'WARNING: ThreadSanitizer: data race (pid=7)'; exit 66"
    assert headline(expect(stress(*shell(race)), 1)) == "data race"
    assert headline(expect(stress("--", bugs, "lock_order"), 1)) == "deadlock: lock cycle"


def test_steps_name_their_object_and_result() -> None:
    output = expect(stress("--", failures, "objects"), 1)
    for step in (
        f'calls pol_send in use_objects {line_of("send")} on channel "jobs": ok',
        "on mutex static_lock: ok",
        f"on mutex #2, first used in use_objects {line_of('first use')}",
        'case 0: send on channel "jobs"',
        f"case 1: receive on channel #2, made in use_objects {line_of('made')}",
        "returns from pol_select: timed out",
        f"case 1: receive from a channel made in use_objects {line_of('made')}",
    ):
        assert step in output, (step, output)


def test_failure_is_shrunk_and_that_comes_first() -> None:
    output = expect(stress("--", bugs, "lock_order"), 1, " POLDER_SCHEDULE=v1,")
    assert re.match(r"--- forced switches and faults: 1\b.*\n  1\. .*locks.c:\d+\)\n", output), output
    expect(run(["sh", "-c", output.splitlines()[-1]]), 1, "lock cycle")
    expect(stress("--", failures, "fault"), 1, "needs no forced switch")
    assert "POLDER_SCHEDULE" not in expect(stress("--no-shrink", "--", bugs, "lock_order"), 1)


def test_failed_allocation_is_a_fault_of_the_schedule() -> None:
    expect(stress("--runs", "50", "--", failures, "allocation"), 0)
    output = expect(stress("--fail-allocations", "--", failures, "allocation"), 1, "faults: 1")
    assert f"the allocation fails, in pol_alloc in allocate {line_of('allocation')}" in output, output
    expect(run(["sh", "-c", output.splitlines()[-1] + "; exit 1"]), 1, "segmentation fault")


def test_schedule_of_a_later_run_replays() -> None:
    output = expect(stress("--", failures, "second_run"), 1, "POLDER_SCHEDULE=v1,run=2,")
    expect(run(["sh", "-c", output.splitlines()[-1] + "; exit 1"]), 1, "overtaken")


def test_run_that_waits_for_a_process_says_so() -> None:
    expect(stress("--runs", "2", "--", failures, "child"), 0, "2 of them may not replay")


def test_remarks_of_a_passing_run_are_shown_once() -> None:
    script = shell(r"printf 'own\n  own\npolder: note: mind\n  fix: so\nown\n'")
    output = expect(stress("--runs", "3", *script), 0, "polder: note: mind\n  fix: so\n")
    assert "own" not in output and output.count("mind") == 1, output


def test_page_has_a_lane_for_each_goroutine() -> None:
    with tempfile.NamedTemporaryFile("r", suffix=".html") as page:
        expect(stress("-o", page.name, "--", bugs, "lock_order"), 1)
        text = page.read()
    assert re.findall(r"<th>(\d+ \w+)", text) == ["1 run_bug", "2 transfer", "3 transfer"], text
    assert text.count('"l forced"') == 1 and "lock cycle" in text and "locks.c:" in text, text


def test_junit_is_well_formed_whatever_is_printed() -> None:
    with tempfile.NamedTemporaryFile(suffix=".xml") as file:
        nasty = shell(r"printf '<a> & \033[0m \377\000 \355\240\200 ]]> \303\251'; exit 3")
        expect(stress("--junit", file.name, *nasty), 1)
        failure = ElementTree.parse(file.name).find("testsuite[@failures='1']/testcase/failure")
        assert failure is not None and failure.get("message") == "seed 1 failed: exit status 3"
        assert "<a> & " in str(failure.text) and "]]> \u00e9" in str(failure.text)
        expect(stress("--runs", "2", "--junit", file.name, "--", "true"), 0)
        case = ElementTree.parse(file.name).find("testsuite[@failures='0']/testcase")
        assert case is not None and case.find("failure") is None


def test_crash_loses_no_buffered_line() -> None:
    expect(stress("--", bugs, "check_then_act"), 1, "--- output\nrunning check_then_act\n")


def test_deadlock_and_leak_count_though_the_program_exits_0() -> None:
    expect(stress(*shell(f"{bugs} lock_order; true")), 1, "failed: deadlock")
    expect(stress(*shell(f"{bugs} stranded_sender; true")), 1, "failed: leaked")
    expect(stress("--runs", "50", "--allow-leaks", "--", bugs, "stranded_sender"), 0)


def test_hang_is_ended_even_if_it_floods_and_ignores_signals() -> None:
    script = shell("trap '' QUIT TERM; while :; do head -c 3000000 /dev/zero; sleep 0.1; done")
    expect(stress("--timeout", "500ms", "--jobs", "1", *script), 1, "failed: hang")


def test_hang_shows_goroutines_and_steps() -> None:
    result = stress("--timeout", "1", "--jobs", "1", "--", failures, "endless")
    expect(result, 1, "failed: hang", "SIGQUIT: all goroutines", "--- last steps")


def test_replay_line_survives_a_shell() -> None:
    with tempfile.NamedTemporaryFile("w", suffix=" it's") as text:
        print("from the file", file=text, flush=True)
        script = shell('cat; echo "$0|$1|$POLDER_SEED"; exit $((POLDER_SEED == 3))')
        output = expect(stress("--input", text.name, *script, "a 'b' $c", ""), 1)
        expect(run(["sh", "-c", output.splitlines()[-1]]), 1, "from the file\na 'b' $c||3")


def test_failure_that_does_not_repeat_is_called_so() -> None:
    with tempfile.TemporaryDirectory() as directory:
        script = shell(f"! mkdir {directory}/first")
        expect(stress("--jobs", "1", *script), 1, "went differently")


def test_interrupt_leaves_no_process() -> None:
    with tempfile.TemporaryDirectory() as directory:
        fifo = f"{directory}/fifo"
        os.mkfifo(fifo)
        script = shell(f"sleep 1000 > {fifo} & wait")
        command = [polder, "stress", "--runs", "1", "--timeout", "1h", *script]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as tool:
            with open(fifo, encoding="ascii") as held_open:
                tool.terminate()
                assert held_open.read() == ""
            assert tool.wait() == -signal.SIGTERM


def test_same_seed_gives_the_same_run() -> None:
    scenarios = ["channels", "select", "cancel", "give", "release", "collect", "locks", "wake"]
    digests = set()
    for seed in "1", "2", "3", "4":
        command = [torture, "-r", "1", "-s", seed, *scenarios]
        # The padding moves the stack, even where addresses are not randomised.
        runs = {expect(run(command, POLDER_SEED=seed, PADDING=pad), 0) for pad in ("", "x" * 999)}
        assert len(runs) == 1, runs
        digests.add(expect(run([torture, "-r", "1", "select"], POLDER_SEED=seed), 0))
    assert len(digests) == 4, digests


run_checks((name, test) for name, test in list(globals().items()) if name.startswith("test_"))
