#!/usr/bin/env python3
"""Tests polder-nats against brokers of its own. NATS_PEER names the program built from peer.c."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(ROOT / "tests" / "harness"), str(ROOT / "scripts" / "lib")]
from nats_broker import PATIENCE, SERVER, Broker
from script_tests import InScratch, main

LONG = PATIENCE * 1000
# For waits that are expected to run out.
BRIEF = 200
# Longer than any test waits, so a job that comes again was handed back.
NEVER = 10 * LONG
OK, TIMED_OUT, INVALID = "success", "timed out", "invalid argument"
TOO_LONG = "Message too long"


class Peer:
    def __init__(self, log: Path) -> None:
        self.log = log
        with log.open("w") as errors:
            self.process = subprocess.Popen([os.environ["NATS_PEER"]], text=True, bufsize=1,
                                            stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                            stderr=errors)

    def begin(self, command: str) -> None:
        print(command, file=self.process.stdin)

    def answer(self) -> str:
        assert self.process.stdout
        line: str = self.process.stdout.readline()
        assert line, f"the peer has died:\n{self.log.read_text()}"
        return line.rstrip("\n")

    def ask(self, command: str) -> str:
        self.begin(command)
        return self.answer()

    def do(self, *commands: str) -> None:
        for command in commands:
            answer = self.ask(command)
            assert answer.endswith(OK), f"{command}: {answer}\n{self.log.read_text()}"

    def receive(self, patience: int = LONG) -> str:
        return self.ask(f"receive {patience}")

    def stat(self, end: str, name: str) -> int:
        return int(dict(pair.split("=") for pair in self.ask(f"stats {end}").split())[name])

    def kill(self) -> None:
        assert self.process.poll() is None, self.log.read_text()
        self.process.kill()
        self.process.communicate()

    def end(self) -> None:
        """Lets its first goroutine return."""
        if self.process.returncode is None:
            try:
                self.process.communicate(timeout=PATIENCE)
            finally:
                self.process.kill()
            assert self.process.returncode == 0, self.log.read_text()


class WithBroker(InScratch):
    def setUp(self) -> None:
        if not SERVER:
            self.skipTest("nats-server is not installed")
        super().setUp()
        self.stack = ExitStack()
        self.addCleanup(self.stack.close)
        self.broker = self.stack.enter_context(Broker())
        self.peers = 0

    def peer(self, **options: object) -> Peer:
        self.peers += 1
        peer = Peer(self.dir / f"log{self.peers}")
        self.addCleanup(peer.end)
        defaults = {"url": self.broker.url, "queue": "jobs", "redeliver_ms": NEVER}
        peer.do(*(f"set {name} {value}" for name, value in (defaults | options).items()))
        return peer

    def consumer(self, **options: object) -> Peer:
        peer = self.peer(**options)
        peer.do(f"consume {LONG}")
        return peer

    def publisher(self, count: int = 0, **options: object) -> Peer:
        """Stores the jobs 0 to count - 1."""
        peer = self.peer(**options)
        peer.do(f"publish {LONG}", f"send 0 {count} 0 {LONG}", f"flush {LONG}")
        return peer

    def create_stream(self, **config: object) -> None:
        usual = {"name": "jobs", "subjects": ["jobs"], "retention": "workqueue", "discard": "new"}
        self.broker.ask("STREAM.CREATE.jobs", usual | config)

    def queued(self) -> int:
        return int(self.broker.ask("STREAM.INFO.jobs")["state"]["messages"])

    def wait_until(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.01)


class Consuming(WithBroker):
    def take(self, count: int) -> list[int]:
        """The jobs that a new consumer gets."""
        consumer = self.consumer()
        return sorted(int(consumer.receive().split()[0]) for _ in range(count))

    def test_job_stays_in_the_broker_until_it_is_acknowledged(self) -> None:
        self.publisher(1)
        consumer = self.consumer()
        self.assertEqual(consumer.receive(), "0 #1")
        self.assertEqual(self.queued(), 1)
        consumer.do("ack")
        self.assertEqual(consumer.ask("ack"), INVALID)
        self.wait_until(lambda: self.queued() == 0)

    def test_each_message_comes_intact_in_a_region_of_its_own(self) -> None:
        publisher, consumer = self.publisher(collected=1), self.consumer(capacity=8, collected=1)
        sizes = [0, 1, 5000, 1 << 20]
        publisher.do(*(f"give {size}" for size in sizes), "close out")
        for sequence, size in enumerate(sizes, 1):
            consumer.receive()
            self.assertEqual(consumer.ask("describe"), f"{size} {sequence} {size} 1")

    def test_job_that_is_released_or_retried_comes_again(self) -> None:
        self.publisher(1)
        consumer = self.consumer()
        self.assertEqual(consumer.receive(), "0 #1")
        consumer.do("release")
        self.assertEqual(consumer.receive(), "0 #2")
        consumer.do("retry 0")
        self.assertEqual(consumer.receive(), "0 #3")
        consumer.do(f"retry {NEVER}")
        self.assertEqual(consumer.receive(BRIEF), TIMED_OUT)

    def test_full_channel_holds_the_broker_back(self) -> None:
        self.publisher(100)
        consumer = self.consumer(capacity=8)
        self.wait_until(lambda: consumer.stat("in", "buffered") == 8)
        other = self.consumer(capacity=0)
        for _ in range(100 - 16):
            self.assertRegex(other.receive(), "#1$")
        self.assertLessEqual(consumer.stat("in", "received"), 16)
        self.assertEqual([consumer.receive() for _ in range(8)], [f"{n} #1" for n in range(8)])

    def test_consumers_may_hold_more_jobs_than_the_brokers_default(self) -> None:
        self.publisher(1500)
        consumer = self.consumer(capacity=1500)
        self.wait_until(lambda: consumer.stat("in", "buffered") == 1500)

    def test_slow_and_waiting_jobs_go_to_another_only_when_their_process_dies(self) -> None:
        self.publisher(3)
        slow = self.consumer(capacity=1, redeliver_ms=1000)
        self.assertEqual(slow.receive(), "0 #1")
        self.wait_until(lambda: slow.stat("in", "received") == 3)
        # It asks for another time, but must go by the queue's.
        idle = self.consumer()
        self.assertIn("keeps its .redeliver_after of 1000 ms", idle.log.read_text())
        self.assertEqual(idle.receive(2500), TIMED_OUT)
        slow.kill()
        self.assertEqual({idle.receive() for _ in range(3)}, {"0 #2", "1 #2", "2 #2"})

    def test_stop_hands_back_waiting_jobs_and_lets_the_begun_one_finish(self) -> None:
        self.publisher(6)
        leaving = self.consumer(capacity=4)
        self.assertEqual(leaving.receive(), "0 #1")
        self.wait_until(lambda: leaving.stat("in", "received") == 6)
        leaving.do("stop in")
        self.assertEqual(self.take(5), [1, 2, 3, 4, 5])
        leaving.do("ack", "close in")
        self.assertEqual(leaving.receive(), "closed")
        self.wait_until(lambda: self.queued() == 5)

    def test_close_hands_back_an_unfinished_job(self) -> None:
        self.publisher(1)
        leaving = self.consumer()
        self.assertEqual(leaving.receive(), "0 #1")
        leaving.do("close in", "close in")
        self.assertEqual(leaving.ask("ack"), "closed")
        self.assertEqual(self.take(1), [0])

    def test_channel_closed_by_the_user_swallows_no_job(self) -> None:
        leaving = self.consumer(capacity=4)
        leaving.do("close_channel in")
        self.publisher(1)
        self.wait_until(lambda: leaving.stat("in", "received") == 1)
        self.assertEqual(self.take(1), [0])

    def test_end_of_the_run_sends_acknowledgements_and_hands_back_the_rest(self) -> None:
        self.publisher(4)
        leaving = self.consumer(capacity=2)
        self.assertEqual(leaving.receive(), "0 #1")
        self.wait_until(lambda: leaving.stat("in", "received") == 4)
        leaving.do("ack")
        leaving.end()
        self.assertEqual(self.take(3), [1, 2, 3])
        self.wait_until(lambda: self.queued() == 3)


class Publishing(WithBroker):
    def test_flush_covers_what_is_still_in_the_channel(self) -> None:
        self.publisher(3000, capacity=3000)
        self.assertEqual(self.queued(), 3000)

    def test_no_flush_in_a_crowd_returns_early(self) -> None:
        self.publisher(capacity=4).do("flush_in_crowd 16")
        self.assertEqual(self.queued(), 16 * 50)

    def test_close_by_a_cancelled_goroutine_still_sends_everything(self) -> None:
        publisher = self.publisher(capacity=2000)
        publisher.do(f"send 0 2000 0 {LONG}")
        self.assertRegex(publisher.ask("cancel 0"), f", {OK}$")
        self.assertEqual(self.queued(), 2000)
        self.assertEqual(publisher.ask(f"send 0 1 0 {LONG}"), "0 closed")
        publisher.do(f"flush {LONG}")

    def test_close_in_a_seeded_run_lets_the_channel_drain(self) -> None:
        with mock.patch.dict(os.environ, POLDER_SEED="1"):
            publisher = self.peer(capacity=3000)
        publisher.do("publish -1")
        self.broker.freeze()  # so that most of them stay in the channel
        publisher.do(f"send 0 3000 0 {LONG}")
        self.broker.thaw()
        publisher.do("close out")
        self.assertEqual(self.queued(), 3000)

    def test_oversized_message_is_reported_and_holds_up_no_other(self) -> None:
        self.create_stream(max_msg_size=100)
        publisher = self.publisher()
        self.assertEqual(publisher.ask(f"send 0 1 101 {LONG}"), f"0 {TOO_LONG}")
        publisher.do(f"flush {LONG}", "give 101", "give 100")
        self.assertEqual(publisher.ask(f"flush {LONG}"), TOO_LONG)
        # This limit is one that only the broker knows.
        config = self.broker.ask("STREAM.INFO.jobs")["config"]
        self.broker.ask("STREAM.UPDATE.jobs", config | {"max_msg_size": 10})
        publisher.do("give 11", "give 10")
        self.assertEqual(publisher.ask("close out"), TOO_LONG)
        self.assertEqual((publisher.stat("out", "dropped"), self.queued()), (2, 2))
        self.assertIn("dropped a message of 11 bytes", publisher.log.read_text())

    def test_full_queue_makes_the_publisher_wait(self) -> None:
        self.create_stream(max_msgs=10)
        publisher = self.publisher(10)
        publisher.do(f"send 10 20 0 {LONG}")
        self.wait_until(lambda: "maximum messages exceeded" in publisher.log.read_text())
        self.assertEqual(publisher.ask(f"flush {BRIEF}"), TIMED_OUT)
        consumer, jobs = self.consumer(), []
        for _ in range(20):
            jobs.append(int(consumer.receive().split()[0]))
            consumer.do("ack")
        publisher.do(f"flush {LONG}")
        self.assertEqual(sorted(jobs), list(range(20)))

    def test_messages_wait_for_the_broker_in_bounded_memory(self) -> None:
        publisher = self.publisher(capacity=10)
        self.broker.stop()
        count, result = publisher.ask(f"send 0 5000 0 {BRIEF}").split(" ", 1)
        self.assertEqual(result, TIMED_OUT)
        self.assertLess(int(count), 1200)
        self.assertEqual(publisher.ask(f"flush {BRIEF}"), TIMED_OUT)
        self.broker.start()
        publisher.do(f"flush {LONG}")
        self.assertEqual((self.queued(), publisher.stat("out", "reconnects")), (int(count), 1))

    def test_unconfirmed_messages_are_reported_at_the_end_of_the_run(self) -> None:
        publisher = self.publisher(2, capacity=10)
        self.broker.stop()
        publisher.do(f"send 0 3 0 {LONG}")
        self.wait_until(lambda: publisher.stat("out", "buffered") == 0)
        self.assertEqual(publisher.ask(f"flush {BRIEF}"), TIMED_OUT)
        publisher.end()
        self.assertIn("closed with 3 of 5 messages not confirmed", publisher.log.read_text())

    def test_pump_that_outlasts_the_run_uses_no_freed_memory(self) -> None:
        """Only a sanitizer is sure to see that."""
        publisher = self.publisher()
        publisher.do("hold_up_pump")
        publisher.end()
        self.assertIn("closed with 1 of 1 messages not confirmed", publisher.log.read_text())


class Opening(WithBroker):
    def assert_refused(self, result: str, reason: str, **options: object) -> None:
        peer = self.peer(**options)
        for call in ("consume", "publish"):
            self.assertEqual(peer.ask(f"{call} {LONG}"), result, options)
        self.assertEqual(peer.log.read_text().count(reason), 2, peer.log.read_text())
        self.assertNotIn("secret", peer.log.read_text())

    def test_bad_option_is_named(self) -> None:
        url = self.broker.url
        bad: dict[str, list[object]] = {
            "url": ["NULL", "", "nats://", "nats://:1", "nats://a:secret@", f"{url},", f"{url}x",
                    f"{url}000", url.replace("nats", "http")],
            "queue": ["NULL", "", "a.b", "*", "x" * 65],
            "capacity": [-1],
            "replicas": [-1, 6],
        }
        # With never_connect, an option that slipped through would still reach no address.
        for name, values in bad.items():
            for value in values:
                self.assert_refused(INVALID, f".{name} ", never_connect=1, **{name: value})
        self.assert_refused(INVALID, ".redeliver_after ", never_connect=1, redeliver_ms=30)
        self.assert_refused("Operation not permitted", "own log: ", never_connect=1, own_log=1)

    def test_misuse_is_refused(self) -> None:
        peer = self.publisher(1)
        peer.do(f"consume {LONG}")
        peer.receive()
        self.assertEqual(peer.ask("misuse"), "10 of 10")
        peer.do("ack")

    def test_missing_broker_is_reported_and_the_next_is_tried(self) -> None:
        other = self.stack.enter_context(Broker())
        self.broker.stop()
        self.assert_refused("Connection refused", "cannot connect to the broker")
        self.publisher(1, url=f"{self.broker.url},{other.url}")

    def test_hung_broker_does_not_outlast_the_deadline(self) -> None:
        self.broker.freeze()
        peer = self.peer()
        self.assertEqual(peer.ask("consume 50"), TIMED_OUT)
        self.assertIn("cannot connect to the broker: timed out", peer.log.read_text())

    def test_broker_without_jetstream_is_reported(self) -> None:
        plain = self.stack.enter_context(Broker(jetstream=False))
        self.assert_refused("Operation not supported", "--jetstream", url=plain.url)

    def test_stream_that_is_no_work_queue_is_left_alone(self) -> None:
        self.create_stream(retention="interest")
        self.assert_refused("File exists", "not a work queue")

    def test_replicas_that_the_broker_cannot_keep_are_refused(self) -> None:
        self.assert_refused("Input/output error", "replicas", replicas=3)

    def test_brokers_own_limit_on_open_jobs_is_accepted(self) -> None:
        config = self.file("config", b"jetstream { limits { max_ack_pending: 5 } }")
        limited = self.stack.enter_context(Broker("--config", config))
        self.publisher(1, url=limited.url)
        self.assertEqual(self.consumer(url=limited.url).receive(), "0 #1")

    def test_password_is_used_and_not_logged(self) -> None:
        guarded = self.stack.enter_context(Broker("--user", "me", "--pass", "secret1"))
        self.publisher(1, url=guarded.url.replace("//", "//me:secret1@"))
        self.assert_refused("Permission denied", "cannot connect",
                            url=guarded.url.replace("//", "//me:secret2@"))

    def test_tls_is_verified_and_never_skipped(self) -> None:
        if not shutil.which("openssl"):
            self.skipTest("openssl is not installed")
        key, certificate = self.dir / "key", self.dir / "certificate"
        subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                        "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=127.0.0.1", "-addext",
                        "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate],
                       check=True, capture_output=True)
        secure = self.stack.enter_context(Broker("--tlscert", certificate, "--tlskey", key))
        url = secure.url.replace("nats", "tls")
        self.publisher(1, url=url, authority=certificate)
        self.assert_refused("Permission denied", "cannot connect", url=url)
        self.assert_refused("Permission denied", "cannot connect",
                            url=self.broker.url.replace("nats", "tls"))


class Failures(WithBroker):
    def test_every_job_is_done_though_consumers_and_the_broker_are_killed(self) -> None:
        journal, rounds, each = self.file("journal", b""), 6, 1500

        def done() -> set[int]:
            return set(map(int, journal.read_text().rpartition("\n")[0].split()))

        def worker() -> Peer:
            peer = self.consumer(capacity=32, redeliver_ms=500)
            peer.do(f"work {journal}")
            return peer

        publisher, survivor, victim = self.publisher(capacity=64), worker(), worker()
        for number in range(rounds):
            first, middle, end = number * each, number * each + each // 2, (number + 1) * each
            publisher.do(f"send {first} {middle} 0 {LONG}")
            self.wait_until(lambda: max(done(), default=0) > first)
            victim.kill()
            if number in (1, 5):
                publisher.do(f"flush {LONG}")
                self.broker.freeze()  # so that it dies with messages unconfirmed
            publisher.do(f"send {middle} {end} 0 {LONG}")
            if number % 2:
                self.broker.stop(signal.SIGINT if number == 3 else signal.SIGKILL)
                self.broker.start()
            victim = worker()
        publisher.do(f"flush {LONG}")
        self.wait_until(lambda: done() == set(range(rounds * each)))
        self.wait_until(lambda: survivor.stat("in", "reconnects") > 0)

    def test_job_can_be_acknowledged_while_the_broker_is_down(self) -> None:
        self.publisher(1)
        consumer = self.consumer()
        consumer.receive()
        self.broker.stop(signal.SIGINT)
        self.wait_until(lambda: not consumer.stat("in", "connected"))
        consumer.do("ack")
        self.broker.start()
        self.wait_until(lambda: self.queued() == 0)

    def test_old_acknowledgement_deletes_no_job_of_a_queue_created_anew(self) -> None:
        publisher, consumer = self.publisher(1), self.consumer()
        self.assertEqual(consumer.receive(), "0 #1")
        self.broker.stop()
        shutil.rmtree(self.broker.store)
        self.broker.start()
        publisher.do(f"send 7 8 0 {LONG}", f"flush {LONG}")
        self.wait_until(lambda: consumer.stat("in", "received") == 2)
        consumer.do("ack", "close in")
        self.assertRegex(self.consumer().receive(), "^7 ")
        self.assertIn("the broker had lost the queue", consumer.log.read_text())

    def test_deleted_queue_is_created_anew(self) -> None:
        publisher, consumer = self.publisher(), self.consumer()
        self.wait_until(lambda: self.broker.ask("CONSUMER.INFO.jobs.workers")["num_waiting"])
        self.broker.ask("STREAM.DELETE.jobs")
        publisher.do(f"send 0 1 0 {LONG}", f"flush {LONG}")
        self.assertEqual(consumer.receive(), "0 #1")

    def assert_prompt_shutdown(self, fail: Callable[[], None]) -> None:
        peer = self.publisher(10, capacity=4)
        peer.do(f"consume {LONG}")
        peer.receive()
        fail()
        # More than the socket's buffers hold, so that a write to a hung broker blocks.
        self.assertRegex(peer.ask(f"send 0 200 1000000 {BRIEF}"), TIMED_OUT)
        peer.do("ack")
        began = time.monotonic()
        self.assertEqual(peer.ask("close in"), TIMED_OUT)
        self.assertEqual(peer.ask("cancel 10"), f"cancelled, {TIMED_OUT}")
        self.assertLess(time.monotonic() - began, 2)
        self.assertEqual(peer.ask(f"flush {LONG}"), "closed")
        self.assertIn("messages not confirmed", peer.log.read_text())
        began = time.monotonic()
        peer.end()
        self.assertLess(time.monotonic() - began, 2)

    def test_dead_broker_does_not_delay_shutdown(self) -> None:
        self.assert_prompt_shutdown(self.broker.stop)

    def test_hung_broker_does_not_delay_shutdown(self) -> None:
        self.assert_prompt_shutdown(self.broker.freeze)

    def test_waits_for_a_hung_broker_do_not_add_up(self) -> None:
        closing, ending = self.peer(), self.peer()
        for peer in (closing, ending):
            peer.do("open_others 8")
        self.broker.freeze()
        for shut_down in (lambda: closing.do("close_others"), ending.end):
            began = time.monotonic()
            shut_down()
            self.assertLess(time.monotonic() - began, 2)

    def test_hung_broker_cuts_short_no_close_on_one_that_answers(self) -> None:
        other = self.stack.enter_context(Broker())
        peer = self.publisher(capacity=2000)
        peer.do(f"set url {other.url}", "open_others 2")
        other.freeze()
        peer.do("close_others", f"send 0 2000 0 {LONG}", "close out")
        self.assertEqual(self.queued(), 2000)

    def test_broker_that_hung_gets_its_time_once_it_is_back(self) -> None:
        peer = self.publisher(capacity=2000)
        peer.do("open_others 2")
        self.broker.freeze()
        peer.do("close_others")
        self.broker.stop()
        self.broker.start()
        self.wait_until(lambda: peer.stat("out", "reconnects") > 0)
        peer.do(f"send 0 2000 0 {LONG}", "close out")
        self.assertEqual(self.queued(), 2000)


if __name__ == "__main__":
    main()
