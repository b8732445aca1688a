package m3ua

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/tally"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// book keeps the accounts. For DATA,
//
//	received + copies + returned = sent + queued + discarded
//
// where each link counts what it has received and been sent.
type book struct {
	// open makes these counters, before any shard runs.
	discarded                        [fates]tally.Counter
	copies, returned, unacknowledged tally.Counter

	queued, queuedBytes, dynamicKeys        atomic.Int64
	refused, suppressed, changeoverTimeouts atomic.Uint64

	// mu guards the rest, which only the control goroutine changes.
	mu sync.Mutex
	// past is the traffic of all links that are no more.
	past  traffic
	peers map[string]*account
	// events counts management traffic by a fixed set of words.
	events map[event]uint64
}

type traffic struct{ received, sent uint64 }

func (t *traffic) add(l *link) {
	t.received += l.received.Sum()
	t.sent += l.sent.Sum()
}

// account is what outlasts the associations of one configured peer.
type account struct {
	past   traffic
	screen *screen
}

type direction string

const (
	inbound  direction = "received"
	outbound direction = "sent"
)

type event struct {
	metric    *metric
	direction direction
	word      string
}

func (b *book) open(shards int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for f := range b.discarded {
		b.discarded[f] = tally.New(shards)
	}
	b.copies, b.returned, b.unacknowledged = tally.New(shards), tally.New(shards), tally.New(shards)
	b.peers, b.events = map[string]*account{}, map[event]uint64{}
}

// applyPeers keeps the counts of the peers, and of the rules, that stay.
func (b *book) applyPeers(peers map[string]*peerSpec, shards int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.peers, func(name string, _ *account) bool { return peers[name] == nil })
	for name, p := range peers {
		if b.peers[name] == nil {
			b.peers[name] = &account{}
		}
		if a := b.peers[name]; a.screen == nil || !slices.EqualFunc(a.screen.rules, p.rules, rule.equal) {
			a.screen = newScreen(p.rules, shards)
		}
	}
}

func (b *book) screenOf(peer string) *screen {
	if a := b.peers[peer]; a != nil {
		return a.screen
	}
	return nil
}

func (h *Handler) delist(l *link) {
	b := &h.book
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.Index(h.links, l)
	if i < 0 {
		return
	}
	h.links = slices.Delete(h.links, i, i+1)
	b.past.add(l)
	if a := b.peers[l.peer]; a != nil {
		a.past.add(l)
	}
}

// inherit counts messages that another process had queued as received.
func (b *book) inherit(n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.past.received += uint64(n)
}

func (b *book) count(e event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.events[e]++
}

func (b *book) countMessage(d direction, k wire.Kind) { b.count(event{messagesMetric, d, k.String()}) }
func (b *book) countError(d direction, c wire.Code)   { b.count(event{errorsMetric, d, c.String()}) }
func (b *book) countRegistration(s wire.RegStatus) {
	b.count(event{registrationsMetric, "", s.String()})
}
