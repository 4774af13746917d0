package main

import (
	"math/bits"
	"sync"
	"time"
)

// The workloads of polder/cache.c and polder/holders.c.
const (
	valueSize          = 191
	operationsPerEntry = 10
	stepsPerDoubling   = 8
	stallBuckets       = 40 * stepsPerDoubling
	allocatorCount     = 16
	treesPerParked     = 100
)

type entry struct {
	newer, older, chain *entry
	value               *[valueSize]byte
	key                 uint64
	hits                [3]uint64
}

type cache struct {
	buckets []*entry
	ring    *entry
	count   int
	lock    sync.Mutex
}

func scramble(number uint64) uint64 {
	number = (number ^ number>>31) * 0x9e3779b97f4a7c15
	number = (number ^ number>>29) * 0xd6e8feb86659fd93
	return number ^ number>>32
}

func (c *cache) bucketOf(key uint64) **entry {
	return &c.buckets[scramble(key)%uint64(len(c.buckets))]
}

func (e *entry) takeOut() {
	e.newer.older, e.older.newer = e.older, e.newer
}

func (c *cache) evict() {
	oldest := c.ring.newer
	oldest.takeOut()
	place := c.bucketOf(oldest.key)
	for *place != oldest {
		place = &(*place).chain
	}
	*place = oldest.chain
	oldest.newer, oldest.older, oldest.chain = nil, nil, nil
	c.count--
}

func (c *cache) lookUp(key uint64) {
	bucket := c.bucketOf(key)
	found := *bucket
	for found != nil && found.key != key {
		found = found.chain
	}
	if found != nil {
		found.takeOut()
		found.hits[0]++
		if found.value[0] != byte(key) {
			panic("an entry has the wrong value")
		}
	} else {
		found = &entry{key: key, value: new([valueSize]byte), chain: *bucket}
		found.value[0] = byte(key)
		for filled := 1; filled < valueSize; filled *= 2 {
			copy(found.value[filled:], found.value[:filled])
		}
		*bucket = found
		c.count++
	}
	found.newer, found.older = c.ring, c.ring.older
	found.older.newer, c.ring.older = found, found
	if c.count > len(c.buckets) {
		c.evict()
	}
}

type stalls struct {
	counts                  [stallBuckets]int
	longest, longestFilling time.Duration
}

func (s *stalls) note(stall time.Duration) {
	units := uint64(stall) + stepsPerDoubling
	doublings := 60 - bits.LeadingZeros64(units)
	s.counts[(doublings-1)*stepsPerDoubling+int(units>>doublings)]++
	if stall > s.longest {
		s.longest = stall
	}
}

func (s *stalls) microseconds(operations, rarity int) float64 {
	bucket := stallBuckets - 1
	for slower := s.counts[bucket]; bucket > 0 && slower <= operations/rarity; slower += s.counts[bucket] {
		bucket--
	}
	steps := stepsPerDoubling + bucket%stepsPerDoubling + 1
	return float64(steps<<(bucket/stepsPerDoubling)-stepsPerDoubling) / 1e3
}

func lru(entries, clients int) int {
	c := &cache{buckets: make([]*entry, entries), ring: &entry{}}
	c.ring.newer, c.ring.older = c.ring, c.ring
	operations, filling := operationsPerEntry*entries, entries*3/2
	each := make([]stalls, clients)
	var done sync.WaitGroup
	start := time.Now()
	for first := range each {
		done.Add(1)
		go func(first int, own *stalls) {
			defer done.Done()
			before := time.Since(start)
			for i := first; i < operations; i += clients {
				c.lock.Lock()
				c.lookUp(scramble(uint64(i)) % uint64(2*entries))
				c.lock.Unlock()
				now := time.Since(start)
				if i >= filling {
					own.note(now - before)
				} else if now-before > own.longestFilling {
					own.longestFilling = now - before
				}
				before = now
			}
		}(first, &each[first])
	}
	done.Wait()
	report("elapsed_us", float64(time.Since(start))/1e3)
	all := &each[0]
	for _, other := range each[1:] {
		for bucket, count := range other.counts {
			all.counts[bucket] += count
		}
		if other.longest > all.longest {
			all.longest = other.longest
		}
		if other.longestFilling > all.longestFilling {
			all.longestFilling = other.longestFilling
		}
	}
	report("filling_max_us", float64(all.longestFilling)/1e3)
	report("stall_p99_us", all.microseconds(operations-filling, 100))
	report("stall_p9999_us", all.microseconds(operations-filling, 10000))
	report("stall_p999999_us", all.microseconds(operations-filling, 1000000))
	report("stall_max_us", float64(all.longest)/1e3)

	whole := 0
	for e := c.ring.older; e != c.ring; e = e.older {
		if e.value[valueSize-1] == byte(e.key) {
			whole++
		}
	}
	return whole * 1000 / entries
}

func timeAllocators(count, trees int) int {
	counts := make(chan int)
	start := time.Now()
	for i := 0; i < count; i++ {
		go func() { counts <- churn(smallTreeDepth, trees/count) }()
	}
	nodes := sumOfNext(counts, count)
	report("elapsed_us", float64(time.Since(start))/1e3)
	return nodes
}

func allocators(depth int) int {
	live := build(depth)
	return timeAllocators(allocatorCount, 1<<depth) + live.count()
}

func parkedHolders(holders int) int {
	counts, gate := make(chan int), make(chan struct{})
	for i := 0; i < holders; i++ {
		go func() {
			own := build(0)
			counts <- 0
			<-gate
			counts <- own.count()
		}()
	}
	sumOfNext(counts, holders)
	nodes := timeAllocators(1, holders*treesPerParked)
	close(gate)
	return nodes + sumOfNext(counts, holders)
}
