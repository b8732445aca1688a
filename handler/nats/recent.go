package nats

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	natsgo "github.com/nats-io/nats.go"
)

// The server may show one subscriber a worker's message before a mark, and
// another after it. The two processes of a take-over therefore compare what each
// saw last. Each checks its latest nearMark messages against the other's latest
// remembered, so a message that is missing there was not simply seen earlier.
const (
	nearMark   = 1024
	remembered = 4 * nearMark
	// keptCost bounds the whole messages that a possible successor keeps.
	keptCost = 16 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// fingerprint is the same in every process.
func fingerprint(msg *natsgo.Msg) uint64 {
	var buf [128]byte
	low, high := crc32.Checksum(msg.Data, castagnoli), crc32.ChecksumIEEE(msg.Data)
	sum := uint64(high)<<32 | uint64(low)
	for _, b := range append(append(buf[:0], msg.Subject...), msg.Reply...) {
		sum = (sum ^ uint64(b)) * 0x100000001b3 // as in FNV-1a
	}
	return sum
}

// recent is the latest of the workers' messages.
type recent struct {
	prints [remembered]uint64
	count  int
	// hello names the last process that said it had subscribed, at helloAt.
	hello   string
	helloAt int
	kept    []*natsgo.Msg
	cost    int
}

func (r *recent) add(msg *natsgo.Msg, keep bool) {
	r.prints[r.count%remembered] = fingerprint(msg)
	r.count++
	if !keep {
		r.kept, r.cost = nil, 0
		return
	}
	r.kept, r.cost = append(r.kept, msg), r.cost+cap(msg.Data)
	for len(r.kept) > nearMark || r.cost > keptCost {
		r.cost -= cap(r.kept[0].Data)
		r.kept[0], r.kept = nil, r.kept[1:]
	}
}

// tail is what one process saw before a mark.
type tail struct {
	// Prints has eight bytes for each message, oldest first.
	Prints []byte `json:"prints"`
	// The last Shared of them came after the process named Hello had subscribed.
	Hello  string `json:"hello"`
	Shared int    `json:"shared"`

	kept []*natsgo.Msg
}

func (r *recent) tail() tail {
	t := tail{Hello: r.hello, Shared: r.count - r.helloAt, kept: slices.Clone(r.kept)}
	for i := max(r.count-remembered, 0); i < r.count; i++ {
		t.Prints = binary.BigEndian.AppendUint64(t.Prints, r.prints[i%remembered])
	}
	return t
}

// last counts the fingerprints of the last n messages.
func (t *tail) last(n int) map[uint64]int {
	counts := map[uint64]int{}
	for b := t.Prints; n > 0 && len(b) >= 8; b, n = b[:len(b)-8], n-1 {
		counts[binary.BigEndian.Uint64(b[len(b)-8:])]++
	}
	return counts
}

// missedBy returns the messages that came before the mark here but not at old.
func (t *tail) missedBy(old *tail) (missed []*natsgo.Msg) {
	seen := old.last(remembered)
	for _, msg := range t.kept {
		if sum := fingerprint(msg); seen[sum] > 0 {
			seen[sum]--
		} else {
			missed = append(missed, msg)
		}
	}
	return missed
}

// stillToCome counts the messages that came before the mark at old but not here.
func (t *tail) stillToCome(old *tail) map[uint64]int {
	owed, seen := old.last(min(old.Shared, nearMark)), t.last(remembered)
	for sum := range owed {
		if owed[sum] -= seen[sum]; owed[sum] <= 0 {
			delete(owed, sum)
		}
	}
	return owed
}
