#!/usr/bin/env python3
"""Tests `polder stress`, and that a seed gives the same run in each new process.

usage: check_command.py POLDER BUGS TORTURE
"""

import os
import signal
import subprocess
import sys
import tempfile

from checks import expect, run, run_checks

polder, bugs, torture = sys.argv[1:4]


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
    result = stress("--timeout", "1", "--jobs", "1", "--", torture, "-t", "100", "channels")
    expect(result, 1, "failed: hang", "--- last steps")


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
