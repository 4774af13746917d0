package main

import (
	"runtime"
	"sync/atomic"
	"time"
)

type node struct{ left, right *node }

func build(depth int) *node {
	if depth == 0 {
		return &node{}
	}
	return &node{build(depth - 1), build(depth - 1)}
}

func (tree *node) count() int {
	if tree.left == nil {
		return 1
	}
	return 1 + tree.left.count() + tree.right.count()
}

func (tree *node) mirror() {
	if left, right := tree.left, tree.right; left != nil {
		tree.left, tree.right = right, left
		left.mirror()
		right.mirror()
	}
}

func churn(depth, trees int) (nodes int) {
	for i := 0; i < trees; i++ {
		nodes += build(depth).count()
	}
	return nodes
}

func binaryTrees(maxDepth int) int {
	const minDepth = 4
	nodes := churn(maxDepth+1, 1)
	longLived := build(maxDepth)
	counts, batches := make(chan int, maxDepth), 0
	for depth := minDepth; depth <= maxDepth; depth += 2 {
		go func(depth int) { counts <- churn(depth, 1<<(maxDepth-depth+minDepth)) }(depth)
		batches++
	}
	nodes += sumOfNext(counts, batches)
	return nodes + longLived.count()
}

func pipeline(trees int) (nodes int) {
	built, mirrored := make(chan *node, pipelineCapacity), make(chan *node, pipelineCapacity)
	go func() {
		for i := 0; i < trees; i++ {
			built <- build(smallTreeDepth)
		}
		close(built)
	}()
	go func() {
		for tree := range built {
			tree.mirror()
			mirrored <- tree
		}
		close(mirrored)
	}()
	for tree := range mirrored {
		nodes += tree.count()
	}
	return nodes
}

// bystander follows common/bystander.h.
func bystander(depth int) int {
	const collections = 5
	live := build(depth)
	var stop atomic.Int64
	result, start := make(chan []time.Duration), time.Now()
	go func() {
		delays := make([]time.Duration, 0, 100000)
		for due := tick; ; due += tick {
			time.Sleep(due - time.Since(start))
			churn(smallTreeDepth, 1)
			delays = append(delays, time.Since(start)-due)
			if last := stop.Load(); last != 0 && int64(due) >= last {
				result <- delays
				return
			}
		}
	}()
	var collecting time.Duration
	for i := 0; i < collections; i++ {
		began := time.Now()
		runtime.GC()
		collecting += time.Since(began)
		time.Sleep(5 * tick)
	}
	stop.Store(int64(time.Since(start)))
	report("collection_ms", float64(collecting)/collections/1e6)
	reportPercentiles("delay", <-result)
	return live.count()
}

func allocateInRounds(rounds int) (nodes int) {
	const allocators, treesInRound, depth = 8, 128, 10
	counts := make(chan int, allocators)
	for round := 0; round < rounds; round++ {
		for i := 0; i < allocators; i++ {
			go func() { counts <- churn(depth, treesInRound) }()
		}
		nodes += sumOfNext(counts, allocators)
	}
	return nodes
}
