package main

import (
	"math"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

const (
	stages = 4
	crew   = 8
)

// work is the arithmetic of common/work.h.
//
//go:noinline
func work(value uint64, steps int) uint64 {
	for i := 0; i < steps; i++ {
		value = (value ^ value>>29) * 0x9e3779b97f4a7c15
	}
	return value
}

func stepsFor(nanoseconds int) int {
	rate := 620000
	if given, ok := os.LookupEnv("BENCH_STEPS_PER_MS"); ok {
		rate = must(strconv.Atoi(given))
	}
	return (nanoseconds*rate + 500000) / 1000000
}

func finishTimed(start time.Time, sum uint64) int {
	report("elapsed_us", float64(time.Since(start))/1e3)
	return int(sum & math.MaxInt64)
}

func arithmetic(steps int) int {
	start := time.Now()
	return finishTimed(start, work(1, steps))
}

// A stream is a channel that the last of its senders closes.
type stream struct {
	items   chan uint64
	senders atomic.Int32
}

func newStream(capacity int, senders int32) *stream {
	made := &stream{items: make(chan uint64, capacity)}
	made.senders.Store(senders)
	return made
}

func (s *stream) leave() {
	if s.senders.Add(-1) == 0 {
		close(s.items)
	}
}

func source(out *stream, first, stride, last, steps int) {
	defer out.leave()
	for i := first; i <= last; i += stride {
		out.items <- work(uint64(i), steps)
	}
}

func relay(in <-chan uint64, out *stream, steps int) {
	defer out.leave()
	for item := range in {
		out.items <- work(item, steps)
	}
}

func sink(in <-chan uint64, sums chan<- uint64, steps int) {
	var sum uint64
	for item := range in {
		sum += work(item, steps)
	}
	sums <- sum
}

// A shape starts its goroutines, and says how many of them will send a sum.
type shape func(capacity, items, steps int, sums chan<- uint64) (sinks int)

func startPipeline(capacity, items, steps int, sums chan<- uint64) int {
	last := newStream(capacity, 1)
	go source(last, 1, 1, items, steps)
	for stage := 2; stage < stages; stage++ {
		next := newStream(capacity, 1)
		go relay(last.items, next, steps)
		last = next
	}
	go sink(last.items, sums, steps)
	return 1
}

func startPool(capacity, items, steps int, sums chan<- uint64) int {
	jobs, results := newStream(capacity, 1), newStream(capacity, crew)
	go source(jobs, 1, 1, items, 0)
	for i := 0; i < crew; i++ {
		go relay(jobs.items, results, steps)
	}
	go sink(results.items, sums, 0)
	return 1
}

func startFanIn(capacity, items, steps int, sums chan<- uint64) int {
	merged := newStream(capacity, crew)
	for first := 1; first <= crew; first++ {
		go source(merged, first, crew, items, steps)
	}
	go sink(merged.items, sums, 0)
	return 1
}

func startFanOut(capacity, items, steps int, sums chan<- uint64) int {
	jobs := newStream(capacity, 1)
	go source(jobs, 1, 1, items, 0)
	for i := 0; i < crew; i++ {
		go sink(jobs.items, sums, steps)
	}
	return crew
}

var shapes = map[string]shape{
	"grid-pipeline": startPipeline,
	"grid-pool":     startPool,
	"grid-fan-in":   startFanIn,
	"grid-fan-out":  startFanOut,
}

func cell(begin shape, capacity, workNs int) func(items int) int {
	return func(items int) int {
		steps := stepsFor(workNs)
		start, sums := time.Now(), make(chan uint64, crew)
		var total uint64
		for sinks := begin(capacity, items, steps, sums); sinks > 0; sinks-- {
			total += <-sums
		}
		return finishTimed(start, total)
	}
}

// findWorkload also knows the names SHAPE:CAPACITY:WORK_NS. It returns nil for an unknown one.
func findWorkload(name string) func(size int) int {
	parts := strings.Split(name, ":")
	if begin := shapes[parts[0]]; begin != nil && len(parts) == 3 {
		return cell(begin, must(strconv.Atoi(parts[1])), must(strconv.Atoi(parts[2])))
	}
	return workloads[name]
}
