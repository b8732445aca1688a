//go:build race

package m3ua_test

// A history runs on one goroutine, so the race detector has little to find in it.
const defaultSeeds = 3
