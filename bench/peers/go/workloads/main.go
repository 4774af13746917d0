// The Go side of the benchmarks, with the command line and output of common/workload.h.
package main

import (
	"fmt"
	"os"
	"runtime"
	"sort"
	"strconv"
	"strings"
	"time"
)

const (
	ringMembers      = 503
	parties          = 4
	channelCapacity  = 128
	fanOut           = 10
	pipelineCapacity = 64
	smallTreeDepth   = 6
	tick             = time.Millisecond
)

var workloads = map[string]func(size int) (checksum int){
	"pingpong":        pingPong,
	"ring":            ring,
	"buffered":        buffered,
	"select":          selectBusy,
	"forkjoin":        forkJoin,
	"trees":           binaryTrees,
	"trees-collected": binaryTrees,
	"pipeline":        pipeline,
	"bystander":       bystander,
	"private":         allocateInRounds,
	"shared":          allocateInRounds,
	"msort":           mergeSort,
	"matmul":          matmul,
	"fannkuch":        fannkuch,
	"spectral":        spectralNorm,
	"nucleotide":      nucleotide,
	"regex":           regexDNA,
	"blocked":         blocked,
	"spinners":        spinners,
	"idle":            idle,
	"parked":          parked,
	"sleep":           shortSleeps,
	"stages":          cell(startPipeline, 0, 2000),
	"pool":            cell(startPool, 64, 300),
	"mpmc":            mpmc,
	"rwlock":          rwlock,
	"sleepers":        sleepers,
	"gate":            gate,
	"calls":           calls,
	"arithmetic":      arithmetic,
	"lru:1:10":        func(entries int) int { return lru(entries, 1) },
	"lru:2:10":        func(entries int) int { return lru(entries, 2) },
	"allocators":      allocators,
	"parked-holders":  parkedHolders,
}

func report(name string, value float64) {
	fmt.Printf("%s %.4f\n", name, value)
}

func reportPercentiles(name string, samples []time.Duration) {
	sort.Slice(samples, func(i, j int) bool { return samples[i] < samples[j] })
	report(name+"_p50_us", float64(samples[len(samples)/2])/1e3)
	report(name+"_p99_us", float64(samples[len(samples)*99/100])/1e3)
	report(name+"_max_us", float64(samples[len(samples)-1])/1e3)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// processStatus reads a line of /proc/self/status. Sizes are in KiB.
func processStatus(field string) float64 {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("/proc/self/status"))), field+":")
	return must(strconv.ParseFloat(strings.Fields(rest)[0], 64))
}

func sumOfNext(results <-chan int, count int) (sum int) {
	for i := 0; i < count; i++ {
		sum += <-results
	}
	return sum
}

func main() {
	if len(os.Args) != 4 || findWorkload(os.Args[1]) == nil {
		fmt.Fprintln(os.Stderr, "usage:", os.Args[0], "WORKLOAD WORKERS SIZE")
		os.Exit(2)
	}
	runtime.GOMAXPROCS(must(strconv.Atoi(os.Args[2])))
	fmt.Println("checksum", findWorkload(os.Args[1])(must(strconv.Atoi(os.Args[3]))))
	report("peak_mib", processStatus("VmHWM")/1024)
}
