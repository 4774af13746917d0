package main

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	mpmcCapacity = 256
	lockUsers    = 32
	writeOneIn   = 100
	tableLength  = 8
	naps         = 20
	gateRounds   = 5
	clients      = 1000
	servers      = 4
	callTimeout  = 10 * time.Second
)

func mpmc(messages int) int {
	queue, sums := make(chan int, mpmcCapacity), make(chan int, parties)
	for i := 0; i < parties; i++ {
		go func() {
			for i := 0; i < messages/parties; i++ {
				queue <- i
			}
		}()
		go func() { sums <- sumOfNext(queue, messages/parties) }()
	}
	return sumOfNext(sums, parties)
}

func rwlock(operations int) int {
	var table struct {
		sync.RWMutex
		entries [tableLength]int
	}
	counts := make(chan int, lockUsers)
	use := func(user int) {
		consistent := 0
		for i := user; i < user+operations/lockUsers; i++ {
			if i%writeOneIn == 0 {
				table.Lock()
				for j := range table.entries {
					table.entries[j]++
				}
				table.Unlock()
				continue
			}
			sum := 0
			table.RLock()
			for j := range table.entries {
				sum += table.entries[j]
			}
			if sum == table.entries[0]*tableLength {
				consistent++
			}
			table.RUnlock()
		}
		counts <- consistent
	}
	for user := 0; user < lockUsers; user++ {
		go use(user)
	}
	consistent := sumOfNext(counts, lockUsers)
	return consistent + table.entries[0]*tableLength
}

func sleepers(goroutines int) int {
	var total atomic.Int64
	var awake sync.WaitGroup
	takeNaps := func(number int) {
		slept := 0
		for nap := 0; nap < naps; nap++ {
			milliseconds := 1 + (number+nap)%5
			time.Sleep(time.Duration(milliseconds) * time.Millisecond)
			slept += milliseconds
		}
		total.Add(int64(slept))
		awake.Done()
	}
	awake.Add(goroutines)
	for number := 0; number < goroutines; number++ {
		go takeNaps(number)
	}
	awake.Wait()
	return int(total.Load())
}

func gate(goroutines int) (passed int) {
	for round := 0; round < gateRounds; round++ {
		dismiss := parkCrowd(goroutines)
		passed += dismiss()
	}
	return passed
}

type request struct {
	argument int
	reply    chan<- int
}

func call(requests chan<- request, argument int) int {
	reply, deadline := make(chan int, 1), time.NewTimer(callTimeout)
	defer deadline.Stop()
	select {
	case requests <- request{argument, reply}:
	case <-deadline.C:
		panic("a call timed out")
	}
	select {
	case answer := <-reply:
		return answer
	case <-deadline.C:
		panic("a call timed out")
	}
}

func calls(count int) int {
	requests, sums := make(chan request, channelCapacity), make(chan int, clients)
	defer close(requests)
	for i := 0; i < servers; i++ {
		go func() {
			for each := range requests {
				each.reply <- 2*each.argument + 1
			}
		}()
	}
	for i := 0; i < clients; i++ {
		go func() {
			sum := 0
			for argument := 0; argument < count/clients; argument++ {
				sum += call(requests, argument)
			}
			sums <- sum
		}()
	}
	return sumOfNext(sums, clients)
}
