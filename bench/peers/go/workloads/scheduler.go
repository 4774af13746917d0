package main

import (
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

func blocked(goroutines int) int {
	done := make(chan int, goroutines)
	for i := 0; i < goroutines; i++ {
		go func() {
			left := syscall.NsecToTimespec(int64(200 * time.Millisecond))
			for syscall.Nanosleep(&left, &left) == syscall.EINTR {
			}
			done <- 1
		}()
	}
	return sumOfNext(done, goroutines)
}

func spinners(ticks int) int {
	const count = 8
	var stop atomic.Bool
	gaps, done := make([]time.Duration, ticks), make(chan int, count)
	ticker, last := time.NewTicker(tick), time.Now()
	for i := 0; i < count; i++ {
		go func() {
			for !stop.Load() {
			}
			done <- 1
		}()
	}
	for i := range gaps {
		<-ticker.C
		gaps[i] = time.Since(last)
		last = last.Add(gaps[i])
	}
	stop.Store(true)
	reportPercentiles("gap", gaps)
	return sumOfNext(done, count)
}

// parkCrowd parks goroutines on one channel. dismiss lets them end, and counts them.
func parkCrowd(goroutines int) (dismiss func() int) {
	var arrived, left sync.WaitGroup
	var passed atomic.Int64
	gate := make(chan int)
	wait := func() {
		arrived.Done()
		<-gate
		passed.Add(1)
		left.Done()
	}
	arrived.Add(goroutines)
	left.Add(goroutines)
	for i := 0; i < goroutines; i++ {
		go wait()
	}
	arrived.Wait()
	return func() int {
		close(gate)
		left.Wait()
		return int(passed.Load())
	}
}

func cpuSeconds() float64 {
	var usage syscall.Rusage
	must(0, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9
}

func idle(milliseconds int) int {
	dismiss := parkCrowd(100)
	before := cpuSeconds()
	time.Sleep(time.Duration(milliseconds) * time.Millisecond)
	report("cpu_percent", (cpuSeconds()-before)*1e5/float64(milliseconds))
	return dismiss()
}

func footprintKiB() float64 {
	return processStatus("VmRSS") + processStatus("VmPTE")
}

func parked(goroutines int) int {
	before, start := footprintKiB(), time.Now()
	dismiss := parkCrowd(goroutines)
	report("start_us", float64(time.Since(start))/1e3/float64(goroutines))
	report("each_kib", (footprintKiB()-before)/float64(goroutines))
	passed := dismiss()
	time.Sleep(time.Duration(goroutines) * 3 * time.Microsecond)
	report("after_mib", footprintKiB()/1024)
	return passed
}

func shortSleeps(sleeps int) (longEnough int) {
	const asked = 50 * time.Microsecond
	lengths := make([]time.Duration, sleeps)
	for i := range lengths {
		start := time.Now()
		time.Sleep(asked)
		if lengths[i] = time.Since(start); lengths[i] >= asked {
			longEnough++
		}
	}
	reportPercentiles("sleep", lengths)
	return longEnough
}
