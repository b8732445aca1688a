// Package sim runs two SCTP endpoints of several shards each against one another,
// in virtual time, over a network that misbehaves. A seed decides everything, so
// a failure can be replayed.
//
// Every run checks that messages arrive once, intact and in order, or else come
// back to their sender; that the engines' books balance and their timers run;
// that memory stays bounded; and that all ends once the faults do.
package sim

import (
	"container/heap"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
)

// Result describes a run.
type Result struct {
	// Elapsed is the virtual time that it took.
	Elapsed time.Duration
	// Digest sums up every packet and its time.
	Digest uint64
	// Seen counts what happened: the engines' counters by name, and the
	// situations that the simulator looks out for.
	Seen map[string]uint64
}

// maxRounds ends a run in which the engines keep busy and get nowhere.
const maxRounds = 2_000_000

// world is one run.
type world struct {
	rng      *rand.Rand
	scenario scenario
	now      time.Duration
	agenda   agenda
	hosts    [2]*host
	net      network
	// users holds the upper layer of every association so far.
	users  []*user
	rounds int
	result Result
	trace  io.Writer
	err    error
	// afterRound lets a test interfere.
	afterRound func(*shard)
}

// Run plays one seed, and describes each packet and event to trace unless that
// is nil. The error names the seed and the first check that failed.
func Run(seed uint64, trace io.Writer) (Result, error) {
	w := newWorld(seed, trace)
	w.play()
	if w.err != nil {
		w.err = fmt.Errorf("seed %d: %w", seed, w.err)
	}
	return w.result, w.err
}

func newWorld(seed uint64, trace io.Writer) *world {
	w := &world{rng: rand.New(rand.NewPCG(seed, 0)), trace: trace, result: Result{Seen: map[string]uint64{}}}
	w.scenario = w.drawScenario()
	w.net.w = w
	w.logf("%+v", w.scenario)
	for i := range w.hosts {
		w.hosts[i] = newHost(w, i)
	}
	return w
}

func (w *world) play() {
	defer func() {
		if r := recover(); r != nil && w.trace == nil {
			w.failf("panic: %v", r)
		} else if r != nil {
			panic(r) // a replay shows the stack
		}
	}()
	for _, h := range w.hosts {
		h.boot()
	}
	w.planFaults()
	for w.err == nil && w.step() {
		if w.now > w.scenario.calm+w.scenario.patience() || w.rounds > maxRounds {
			w.failf("no end after %d rounds:%s", w.rounds, w.describeUsers())
		}
	}
	w.result.Elapsed = w.now
	for _, h := range w.hosts {
		h.checkEmpty()
		h.tally()
	}
	for _, u := range w.users {
		u.checkFate()
	}
}

// step runs whatever is next, and reports false when nothing is.
func (w *world) step() bool {
	var next *shard
	at := assoc.Never
	for _, h := range w.hosts {
		for _, s := range h.shards {
			if s.wake < at {
				next, at = s, s.wake
			}
		}
	}
	switch {
	case len(w.agenda.items) > 0 && w.agenda.items[0].at <= at:
		it := heap.Pop(&w.agenda).(*item)
		w.now = it.at
		it.do()
	case next != nil:
		w.now = at
		w.rounds++
		next.round()
	default:
		return false
	}
	return true
}

// after puts something on the agenda.
func (w *world) after(d time.Duration, do func()) {
	w.agenda.serial++
	heap.Push(&w.agenda, &item{w.now + d, w.agenda.serial, do})
}

func (w *world) failf(format string, args ...any) {
	if w.err == nil {
		w.err = fmt.Errorf("at %v: %s", w.now, fmt.Sprintf(format, args...))
	}
}

func (w *world) logf(format string, args ...any) {
	if w.trace != nil {
		_, _ = fmt.Fprintf(w.trace, "%12.6f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (w *world) see(what string) { w.result.Seen[what]++ }

func (w *world) chance(p float64) bool { return p > 0 && w.rng.Float64() < p }

// upTo returns a duration from zero to d.
func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.rng.Int64N(int64(d) + 1)) }

func (w *world) key() (k [32]byte) {
	for i := range k {
		k[i] = byte(w.rng.Uint32())
	}
	return k
}

func pick[T any](w *world, from ...T) T { return from[w.rng.IntN(len(from))] }

type item struct {
	at     time.Duration
	serial int
	do     func()
}

// agenda is a heap of things to do, by time and then by order of arrival.
type agenda struct {
	items  []*item
	serial int
}

func (a *agenda) Len() int      { return len(a.items) }
func (a *agenda) Swap(i, j int) { a.items[i], a.items[j] = a.items[j], a.items[i] }
func (a *agenda) Push(x any)    { a.items = append(a.items, x.(*item)) }

func (a *agenda) Less(i, j int) bool {
	x, y := a.items[i], a.items[j]
	return x.at < y.at || x.at == y.at && x.serial < y.serial
}

func (a *agenda) Pop() any {
	last := a.items[len(a.items)-1]
	a.items = a.items[:len(a.items)-1]
	return last
}
