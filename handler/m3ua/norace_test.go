//go:build !race

package m3ua_test

const defaultSeeds = 45
