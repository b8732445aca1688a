package sim

import (
	"flag"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"testing"
)

var (
	seeds  = flag.Uint64("seeds", 2000, "how many seeds to run")
	first  = flag.Uint64("first", 1, "the first seed")
	replay = flag.Uint64("seed", 0, "run this seed alone, and print each packet and event")
)

func TestSeeds(t *testing.T) {
	if *replay != 0 {
		if _, err := Run(*replay, os.Stdout); err != nil {
			t.Fatal(err)
		}
		return
	}
	// Engines are large and short-lived here, and little else is live.
	defer debug.SetGCPercent(debug.SetGCPercent(400))
	seen, failures := map[string]uint64{}, 0
	for seed := *first; seed < *first+*seeds && failures < 10; seed++ {
		r, err := Run(seed, nil)
		if err != nil {
			failures++
			t.Errorf("%v\nreplay: go test ./internal/sim -run TestSeeds -seed %d", err, seed)
		}
		for what, n := range r.Seen {
			seen[what] += n
		}
	}
	for _, what := range slices.Sorted(maps.Keys(seen)) {
		t.Logf("%12d %s", seen[what], what)
	}
}
