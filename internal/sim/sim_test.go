package sim

import (
	"flag"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/core/assoc"
)

const defaultSeeds = 2000

var (
	seeds  = flag.Uint64("seeds", defaultSeeds, "how many seeds to run")
	first  = flag.Uint64("first", 1, "the first seed")
	replay = flag.Uint64("seed", 0, "run this seed alone, and print each packet and event")
)

// mustSee is what the default number of seeds has to bring about, lest a change to
// the scenarios leave it untested.
var mustSee = []string{
	"SSN wrap", "gap across the TSN wrap", "window shut on messages larger than it", "hand-off", "bad checksum",
	"IP fragments", "expired", "restarts", "stale_cookie", "fast_retransmits", "t3_timeouts", "duplicate_chunks",
	"zero_window_probes", "path_failovers", "mtu_reductions", "memory_limit", "sends_refused", "collision",
	"down: shutdown", "down: peer abort", "down: unreachable", "down: over limit",
	"taken over in closed", "taken over in cookie-wait", "taken over in cookie-echoed", "taken over in established",
	"taken over in shutdown-pending", "taken over in shutdown-sent", "taken over in shutdown-received", "taken over in shutdown-ack-sent",
}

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
	for _, what := range mustSee {
		if *seeds >= defaultSeeds && seen[what] == 0 {
			t.Errorf("%q never happened", what)
		}
	}
}

func TestSeedDecidesEverything(t *testing.T) {
	digests := map[uint64]bool{}
	for seed := range uint64(20) {
		plain, _ := Run(seed, nil)
		// Neither tracing a run nor saving its engines may change it.
		w := newWorld(seed, &strings.Builder{})
		w.afterRound = func(s *shard) {
			if w.rounds%16 == 0 {
				s.engine.Save(nil)
			}
		}
		if w.play(); w.result.Digest != plain.Digest || w.result.Elapsed != plain.Elapsed {
			t.Errorf("seed %d gives two different runs", seed)
		}
		digests[plain.Digest] = true
	}
	if len(digests) != 20 {
		t.Errorf("20 seeds give %d different runs", len(digests))
	}
}

// TestChecksCanFail gives the ledger histories that a faulty engine could cause.
func TestChecksCanFail(t *testing.T) {
	for want, history := range map[string]func(from, to *user, a, b *assoc.Message){
		"arrives twice": func(_, to *user, a, _ *assoc.Message) { to.take(a); to.take(a) },
		"overtakes":     func(_, to *user, _, b *assoc.Message) { to.take(b) },
		"not as it was": func(_, to *user, a, _ *assoc.Message) { a.Data = a.Data[1:]; to.take(a) },
		"is lost":       func(from, to *user, a, _ *assoc.Message) { to.take(a); from.checkFate() },
		"though it arrived": func(from, to *user, a, _ *assoc.Message) {
			to.take(a)
			from.takeBack(&assoc.Event{Message: *a})
		},
	} {
		w := newWorld(1, nil)
		from, to := newUser(&shard{h: w.hosts[0]}, 0), newUser(&shard{h: w.hosts[1]}, 0)
		w.users = []*user{from, to}
		var sent [2]assoc.Message
		for i := range sent {
			sent[i] = from.compose(10, 0, false)
			from.record(&sent[i])
		}
		if history(from, to, &sent[0], &sent[1]); w.err == nil || !strings.Contains(w.err.Error(), want) {
			t.Errorf("the check says %v, want %q", w.err, want)
		}
	}
}
