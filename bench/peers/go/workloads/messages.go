package main

func pingPong(roundTrips int) (ball int) {
	ping, pong := make(chan int), make(chan int)
	go func() {
		for ball := range ping {
			pong <- ball + 1
		}
	}()
	for i := 0; i < roundTrips; i++ {
		ping <- ball
		ball = <-pong
	}
	close(ping)
	return ball
}

func ringMember(number int, in <-chan int, out, last chan<- int) {
	for token := <-in; token > 0; token = <-in {
		out <- token - 1
	}
	last <- number
}

func ring(passes int) int {
	first, last := make(chan int), make(chan int)
	in := first
	for number := 1; number < ringMembers; number++ {
		out := make(chan int)
		go ringMember(number, in, out, last)
		in = out
	}
	go ringMember(ringMembers, in, first, last)
	first <- passes
	return <-last
}

func produce(out chan<- int, count int) {
	for i := 0; i < count; i++ {
		out <- i
	}
}

func buffered(messages int) int {
	queue, sums := make(chan int, channelCapacity), make(chan int, parties)
	for i := 0; i < parties; i++ {
		go produce(queue, messages/parties)
		go func() { sums <- sumOfNext(queue, messages/parties) }()
	}
	return sumOfNext(sums, parties)
}

func selectBusy(messages int) (sum int) {
	var sources [parties]chan int
	for i := range sources {
		sources[i] = make(chan int, channelCapacity)
		go produce(sources[i], messages/parties)
	}
	for left := messages / parties * parties; left > 0; left-- {
		select {
		case value := <-sources[0]:
			sum += value
		case value := <-sources[1]:
			sum += value * 2
		case value := <-sources[2]:
			sum += value * 3
		case value := <-sources[3]:
			sum += value * 4
		}
	}
	return sum
}

func fork(parent chan<- int, first, leaves int) {
	if leaves < fanOut {
		parent <- first
		return
	}
	children, share := make(chan int, fanOut), leaves/fanOut
	for i := 0; i < fanOut; i++ {
		go fork(children, first+i*share, share)
	}
	parent <- sumOfNext(children, fanOut)
}

func forkJoin(leaves int) int {
	root := make(chan int, 1)
	go fork(root, 0, leaves)
	return <-root
}
