"""Every row, with its sizes and peers. The first entrant is what ratios refer to."""

from __future__ import annotations

from dataclasses import replace

from model import Entrant, Metric, Row

POLDER = Entrant("Polder", "workloads")
GO = Entrant("Go", "go-workloads")
ROOMY_GO = replace(GO, label="Go, GOGC=400", environment=(("GOGC", "400"),))
TOKIO = Entrant("tokio", "tokio-workloads")
FIBER = Entrant("Boost.Fiber, 1 thread", "fiber", workers=1)
PTHREADS = Entrant("pthreads", "pthreads")
BUMP = Entrant("Bump pointer", "bump")
APR = Entrant("APR pools", "apr")
MIMALLOC = Entrant("mimalloc", "mimalloc")
BOEHM = Entrant("Boehm", "boehm")
POLDER_HTTP = Entrant("Polder", "http_server")
NET_HTTP = Entrant("Go, net/http", "go-http", workload="standard")
LEAN_HTTP = Entrant("Go, lean", "go-http", workload="lean")
SWEPT = (POLDER, GO, POLDER_HTTP, LEAN_HTTP)


def alone(entrant: Entrant) -> Entrant:
    return replace(entrant, label=f"{entrant.label}, 1 worker", workers=1)


def in_ms(key: str, template: str = "{} ms") -> Metric:
    return Metric(key, template, 1e-3)


HAND_OFF_ENTRANTS = (POLDER, GO, FIBER, replace(PTHREADS, one_in=200))
REGIONS = Metric("regions", "regions: {}")
# The time that a program measures itself, without its start and exit.
ELAPSED = in_ms("elapsed_us")
EVERYDAY_ENTRANTS = (POLDER, alone(POLDER), GO, TOKIO)
ARITHMETIC = Row("arithmetic", "Steps of the work alone", 1_000_000, 1000, (POLDER, GO, TOKIO),
                 metric=ELAPSED)

EVERYDAY = (
    Row("stages", "4 stages on unbuffered channels, 2 µs in each, 50,000 items", 50_000, 203,
        EVERYDAY_ENTRANTS),
    Row("pool", "A feeder, 8 workers and a collector, a million jobs of 300 ns", 1_000_000, 2003,
        EVERYDAY_ENTRANTS),
    Row("mpmc", "4 producers and 4 consumers, a channel of 256, 10 million messages",
        10_000_000, 4000, EVERYDAY_ENTRANTS, answer=1_998_000),
    Row("rwlock", "32 goroutines take a read-write lock 16 million times, 1 in 100 to write",
        16_000_000, 32_000, EVERYDAY_ENTRANTS, answer=34_240),
    Row("sleepers", "100,000 goroutines each sleep 1 to 5 ms, 20 times", 100_000, 100,
        EVERYDAY_ENTRANTS, answer=6000),
    Row("gate", "200,000 goroutines start, wait at one gate and end, 5 times", 200_000, 200,
        EVERYDAY_ENTRANTS, answer=1000),
    Row("calls", "1,000 clients make a million calls to 4 servers, with deadlines", 1_000_000, 8000,
        (POLDER, alone(POLDER),
         replace(POLDER, label="Polder, a region a call", workload="calls-regions"), GO, TOKIO),
        answer=64_000),
)

IN_BATCHES = replace(POLDER, label="Batches of 64")
SINGLY = replace(POLDER, label="Single sends", workload="batches-single")

BULK = (
    Row("batches", "A producer and a consumer, 30 million numbers", 30_000_000, 5000,
        (IN_BATCHES, SINGLY, alone(IN_BATCHES), alone(SINGLY)), answer=12_497_500),
    Row("parallel-for", "400 parallel loops over 10,000 indices, 100 ns each", 400, 2,
        (POLDER, alone(POLDER))),
)

MESSAGES = (
    Row("pingpong", "Rendezvous ping-pong, 3 million round trips", 3_000_000, 2000,
        HAND_OFF_ENTRANTS, answer=2000, sweep_size=1_000_000),
    Row("ring", "Ring of 503 goroutines, 5 million passes", 5_000_000, 1000,
        HAND_OFF_ENTRANTS, extras=(REGIONS,), answer=498, sweep_size=2_000_000),
    Row("buffered", "4 producers and 4 consumers, 10 million messages", 10_000_000, 4000,
        (POLDER, GO, FIBER, replace(PTHREADS, one_in=10)), answer=1_998_000, sweep_size=4_000_000),
    Row("select", "Select over 4 busy channels, 5 million messages", 5_000_000, 4000,
        (POLDER, GO), answer=4_995_000, sweep_size=2_000_000),
    Row("forkjoin", "Fork-join tree, a million leaves", 1_000_000, 1000, (POLDER, GO, FIBER),
        answer=499_500, sweep_size=1_000_000),
)

MEMORY = (
    Row("trees", "Binary trees of depth 18, a plain region a tree", 18, 10,
        (POLDER, GO, ROOMY_GO, APR, MIMALLOC, BUMP),
        extras=(REGIONS,), answer=135_854, sweep_size=16),
    Row("trees-collected", "Binary trees of depth 18, a moving region a goroutine", 18, 10,
        (POLDER, GO, ROOMY_GO, BOEHM), extras=(REGIONS,), answer=135_854, sweep_size=16),
    Row("pipeline", "Pipeline of 250,000 trees of 127 nodes", 250_000, 500,
        (POLDER, GO, ROOMY_GO, *(replace(peer, label=f"pthreads, {peer.label}", one_in=2)
                                 for peer in (APR, MIMALLOC))),
        answer=63_500, sweep_size=80_000),
    Row("bystander", "Bystander's 99th-percentile delay, 256 MiB collected", 23, 12,
        (POLDER, alone(POLDER), GO, alone(GO), BOEHM), metric=in_ms("delay_p99_us"),
        extras=(in_ms("delay_p50_us", "median {} ms"), in_ms("delay_max_us", "worst {} ms"),
                Metric("collection_ms", "a collection {} ms")),
        answer=8191, repeats=3),
)

SERVER = (
    Row("http", "HTTP cache under `wrk`, requests a CPU second", 2, 1,
        (POLDER_HTTP, NET_HTTP, LEAN_HTTP),
        metric=Metric("requests_per_cpu_second", "{}", more_is_better=True),
        extras=(Metric("requests_per_second", "{} a second"),), sweep_size=1),
    Row("http-churn", "The same with a million keys under churn, 99.9th-percentile latency", 10, 1,
        (POLDER_HTTP, NET_HTTP, LEAN_HTTP), metric=in_ms("latency_p999_us"),
        extras=(in_ms("latency_p50_us", "median {} ms"), in_ms("latency_p99_us", "99th {} ms"),
                in_ms("latency_max_us", "worst {} ms"),
                Metric("requests_per_second", "{} a second")), repeats=3),
)

NATS_ENTRANTS = (Entrant("polder-nats", "nats", workload="jobs"),
                 Entrant("libnats", "libnats", workload="jobs"))

NATS = (
    Row("nats-publish", "Storing 50,000 jobs, jobs a second", 50_000, 1000, NATS_ENTRANTS,
        metric=Metric("published_per_second", "{}", more_is_better=True), answer=499_500),
    Row("nats-consume", "Taking and acknowledging them, jobs a second", 50_000, 1000,
        NATS_ENTRANTS, metric=Metric("consumed_per_second", "{}", more_is_better=True),
        answer=499_500),
)

SCALING = (
    Row("private", "8 allocating goroutines, private regions", 100, 1, (POLDER, alone(POLDER)),
        answer=2_096_128, sweep_size=50),
    Row("shared", "8 allocating goroutines, one shared plain region", 100, 1,
        (POLDER, alone(POLDER)), answer=2_096_128, sweep_size=50),
)

COMPUTING = (
    Row("matmul", "10 products of 400 x 400 matrices of slices", 400, 30, (POLDER, GO),
        extras=(REGIONS, Metric("collections", "collections: {}")), sweep_size=300, repeats=3),
    Row("fannkuch", "fannkuch-redux 11", 11, 7, (POLDER, GO),
        extras=(REGIONS,), answer=228_16, sweep_size=10, repeats=3),
    Row("spectral", "Spectral norm 3000", 3000, 100, (POLDER, GO),
        extras=(REGIONS,), answer=1_274_219_991, sweep_size=1500, repeats=3),
    Row("nucleotide", "k-nucleotide, 5 million bases", 5_000_000, 20_000, (POLDER, GO),
        extras=(REGIONS,), sweep_size=1_500_000, repeats=3),
    Row("regex", "regex-dna, a million bases", 1_000_000, 20_000, (POLDER, GO),
        extras=(REGIONS,), sweep_size=250_000, repeats=3),
)

SCHEDULER = (
    Row("blocked", "200 goroutines in a 200 ms `usleep`", 200, 4, (POLDER, GO),
        answer=4, repeats=3),
    Row("spinners", "Longest gap of a 1 ms ticker beside 8 spinners", 50, 2, (POLDER, GO),
        metric=in_ms("gap_max_us"),
        extras=(in_ms("gap_p50_us", "median {} ms"),), answer=8, repeats=3),
    Row("idle", "Share of a core while idle for 1 s", 1000, 10, (POLDER, GO),
        metric=Metric("cpu_percent", "{}%"), answer=100, repeats=3),
    Row("parked", "Memory of each of a million parked goroutines", 1_000_000, 1000, (POLDER, GO),
        metric=Metric("each_kib", "{} KiB"),
        extras=(Metric("start_us", "{} µs to start one"),
                Metric("after_mib", "{} MiB left 3 s after they end")),
        answer=1000, repeats=1),
    Row("sleep", "Median length of a 50 µs sleep", 300, 10, (POLDER, GO),
        metric=Metric("sleep_p50_us", "{} µs"),
        extras=(Metric("sleep_p99_us", "99th percentile {} µs"),), answer=10, repeats=3),
)


def pause_row(promise: str) -> Row:
    small = replace(POLDER, label="25 MiB", scale=25 / 256)
    large = replace(POLDER, label="256 MiB")
    return Row(f"pause-{promise.lower()}", f"Median pause, old data all `{promise}`", 256, 11,
               (large, small), metric=Metric("pause_p50_us", "{} µs"),
               extras=(Metric("pause_max_us", "worst {} µs"),), answer=16_384, repeats=3)


SORTS = {
    "plain": "One plain region",
    "scoped": "A plain region a call",
    "collected": "Collected",
    "generations": "Collected, with generations",
}

COLLECTOR = (
    Row("isolation", "Full collection of 8 MiB, by the size of the rest of the process", 1, 1,
        (replace(POLDER, label="100 other regions, 25 MiB"),
         replace(POLDER, label="1,000 other regions, 250 MiB", scale=10)),
        metric=in_ms("collection_p50_us"), answer=540_670, repeats=3),
    pause_row("ONCE"),
    pause_row("TRACKED"),
    Row("msort", "Merge sort of a list of a million numbers", 1_000_000, 20_000,
        tuple(replace(POLDER, label=label, workload=f"msort-{kind}")
              for kind, label in SORTS.items()),
        extras=(Metric("waste_percent", "page waste {}%"), Metric("full_collections", "{} full"),
                Metric("minor_collections", "{} minor"), Metric("collecting_ms", "paused {} ms")),
        repeats=3),
)

STALLS = (Metric("stall_p99_us", "1 in 100 over {} µs"), Metric("stall_p9999_us", "1 in 10,000 {} µs"),
          in_ms("stall_p999999_us", "1 in a million {} ms"), in_ms("filling_max_us", "worst while filling {} ms"),
          in_ms("elapsed_us", "all in {} ms"))
LONGEST_STALL = in_ms("stall_max_us")
LRU = replace(POLDER, workload="lru:1:10")
TRACKED = replace(POLDER, label="Polder, `TRACKED`", workload="lru-tracked:1:10")

HOLDERS = (
    Row("lru", "LRU cache of a million entries, longest stall", 1_000_000, 2000,
        (LRU, TRACKED,
         replace(LRU, label="Polder, no write tracking", environment=(("POLDER_DEBUG", "untracked"),)),
         replace(GO, workload=LRU.workload)),
        metric=LONGEST_STALL, extras=STALLS, answer=1000, repeats=3),
    Row("lru-large", "The same with ten million entries", 10_000_000, 3000,
        (replace(TRACKED, workload="lru-tracked:1:6"),), metric=LONGEST_STALL, extras=STALLS,
        answer=1000, repeats=1),
    Row("allocators", "16 goroutines allocate in one region, 128 MiB alive", 22, 8,
        (POLDER, alone(POLDER), GO), metric=ELAPSED, repeats=3),
    Row("parked-holders", "One goroutine allocates, beside 20,000 parked holders", 20_000, 100,
        (POLDER, GO), metric=ELAPSED, repeats=3),
    Row("collect-tree", "`pol_region_collect` of a tree of 256 MiB", 23, 12,
        (POLDER, alone(POLDER)), metric=in_ms("collection_p50_us"), answer=8191, repeats=3),
    Row("collect-graph", "The same of a random graph of 122 MiB", 2_000_000, 5000,
        (POLDER, alone(POLDER)), metric=in_ms("collection_p50_us"), answer=5000, repeats=3),
)

SECTIONS = {
    "everyday": EVERYDAY,
    "bulk": BULK,
    "messages": MESSAGES,
    "memory": MEMORY,
    "server": SERVER,
    "nats": NATS,
    "scaling": SCALING,
    "computing": COMPUTING,
    "scheduler": SCHEDULER,
    "collector": COLLECTOR,
    "holders": HOLDERS,
}
# The sections that are also drawn as bars.
CHARTED = ("messages", "memory")
# Earlier names of sections, which the command line still takes.
FORMER_NAMES = {"targets": ("messages", "memory", "server", "scaling"), "thesis": ("computing",)}
