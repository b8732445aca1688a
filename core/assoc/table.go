package assoc

import (
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/prefetch"
)

// table finds one shard's associations by tag and by ID. Tags are our own random
// numbers, so their low bits are the hash. Two associations may share a tag,
// since it is drawn before there is any state.
type table struct {
	byTag  []*Association
	slots  []*Association
	free   []int
	serial uint32
	// retired remembers the tags of associations that have ended, as far as they
	// do not displace each other.
	retired [4096]retiredTag
}

type retiredTag struct {
	tag codec.Tag
	at  time.Duration
}

func (t *table) init(serial uint32) {
	t.byTag = make([]*Association, 256)
	t.serial = serial
}

func (t *table) bucket(tag codec.Tag) **Association {
	return &t.byTag[int(tag)&(len(t.byTag)-1)]
}

// find returns the association with this tag and these ports, preferring one
// that has remote as a path. Without such a path the index is negative.
func (t *table) find(tag codec.Tag, localPort, remotePort uint16, remote netip.Addr) (found *Association, path int) {
	for a := *t.bucket(tag); a != nil; a = a.nextByTag {
		if a.localTag == tag && a.localPort == localPort && a.remotePort == remotePort {
			if i := a.pathTo(remote); i >= 0 {
				return a, i
			}
			found = a
		}
	}
	return found, -1
}

// assign gives a its slot and ID.
func (t *table) assign(a *Association, shard int) {
	slot := len(t.slots)
	if n := len(t.free); n > 0 {
		slot, t.free = t.free[n-1], t.free[:n-1]
	} else {
		t.slots = append(t.slots, nil)
	}
	if t.serial++; t.serial == 0 {
		t.serial = 1
	}
	t.slots[slot] = a
	a.id = ID(t.serial)<<32 | ID(shard)<<24 | ID(slot)
}

func (t *table) vacate(a *Association) {
	t.slots[a.id.slot()] = nil
	t.free = append(t.free, a.id.slot())
}

// link makes a findable by its tag.
func (t *table) link(a *Association) {
	if len(t.slots) > len(t.byTag)/2 {
		old := t.byTag
		t.byTag = make([]*Association, 4*len(old))
		for _, b := range old {
			for b != nil {
				next := b.nextByTag
				t.push(b)
				b = next
			}
		}
	}
	t.push(a)
}

func (t *table) push(a *Association) {
	head := t.bucket(a.localTag)
	a.nextByTag, *head = *head, a
}

func (t *table) unlink(a *Association) {
	for link := t.bucket(a.localTag); *link != nil; link = &(*link).nextByTag {
		if *link == a {
			*link, a.nextByTag = a.nextByTag, nil
			return
		}
	}
}

func (t *table) retire(r retiredTag) { t.retired[int(r.tag)%len(t.retired)] = r }

// isRetired reports whether a cookie's association has come and gone. A later
// cookie merely drew the same tag. The shard that made it may be a tick ahead.
func (t *table) isRetired(ck *cookie) bool {
	r := t.retired[int(ck.localTag)%len(t.retired)]
	return r.tag == ck.localTag && ck.created <= r.at+tick
}

// Find returns one of this engine's associations, or nil.
func (e *Engine) Find(id ID) *Association {
	if s := id.slot(); s < len(e.table.slots) {
		if a := e.table.slots[s]; a != nil && a.id == id {
			return a
		}
	}
	return nil
}

// cachedAssociations is about as many as stay in a core's own cache.
const cachedAssociations = 512

// Prefetch is a hint that these packets are about to be input. Among many associations
// it lets the cache misses of finding theirs overlap. It changes nothing.
func (e *Engine) Prefetch(packets [][]byte) {
	if e.Len() <= cachedAssociations {
		return
	}
	var found [16]*Association
	for len(packets) > 0 {
		n := min(len(packets), len(found))
		for i, data := range packets[:n] {
			if found[i] = nil; len(data) >= codec.HeaderLen {
				found[i] = *e.table.bucket(codec.Packet(data).Tag())
			}
		}
		for _, a := range found[:n] {
			prefetch.Value(a)
		}
		packets = packets[n:]
	}
}

// Len returns the number of associations, counting those that are still opening
// and those that have ended with messages left to deliver.
func (e *Engine) Len() int { return len(e.table.slots) - len(e.table.free) }

// Next walks the associations. Start with a cursor of zero and pass on the one
// returned, until the association is nil. The engine may run between calls: an
// association that lives throughout is visited once.
func (e *Engine) Next(cursor int) (*Association, int) {
	for ; cursor < len(e.table.slots); cursor++ {
		if a := e.table.slots[cursor]; a != nil {
			return a, cursor + 1
		}
	}
	return nil, cursor
}
