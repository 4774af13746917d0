//go:build go1.23 && !go1.27

// go.mod names an old release so that old compilers can build the peers. That alone would give a
// new compiler the old timers, which no new program has.
//go:debug asynctimerchan=0

package main
