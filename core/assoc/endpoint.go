package assoc

import (
	"hash/maphash"
	"math/bits"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// EndpointConfig is what an [Endpoint] is made from.
type EndpointConfig struct {
	// Shards is the number of engines, from 1 to 256.
	Shards int
	// ShardOf maps a verification tag to a shard, and must reach each of them.
	// It may be nil when there is only one.
	ShardOf func(codec.Tag) int
	// Secret is the root of the keys that sign state cookies.
	Secret [32]byte
	Limits Limits
}

// Endpoint is what the engines of one gateway share: chiefly an index from each
// peer address to its association, for the packets that our tag cannot steer.
// Readers take no lock. Writers, who open or close an association, take turns.
type Endpoint struct {
	shardOf func(codec.Tag) int
	secret  [32]byte
	limits  Limits
	// loads and total count the associations of each shard and of all.
	loads []atomic.Int32
	total atomic.Int32

	seed    maphash.Seed
	buckets []atomic.Pointer[indexEntry]
	writers sync.Mutex
}

type indexKey struct {
	remote                [16]byte
	localPort, remotePort uint16
}

type indexEntry struct {
	key  indexKey
	id   ID
	next atomic.Pointer[indexEntry]
}

// NewEndpoint returns an endpoint with no associations.
func NewEndpoint(c EndpointConfig) *Endpoint {
	limits := c.Limits.withDefaults()
	if c.ShardOf == nil {
		c.ShardOf = func(codec.Tag) int { return 0 }
	}
	return &Endpoint{
		shardOf: c.ShardOf, secret: c.Secret, limits: limits,
		loads:   make([]atomic.Int32, max(c.Shards, 1)),
		seed:    maphash.MakeSeed(),
		buckets: make([]atomic.Pointer[indexEntry], 1<<bits.Len(uint(limits.Associations-1))),
	}
}

// Find returns the association that a local port has with a peer, if any. Any
// goroutine may call it.
func (ep *Endpoint) Find(localPort uint16, peer netip.AddrPort) (ID, bool) {
	return ep.find(indexKey{peer.Addr().As16(), localPort, peer.Port()})
}

func (ep *Endpoint) find(k indexKey) (ID, bool) {
	for en := ep.bucket(k).Load(); en != nil; en = en.next.Load() {
		if en.key == k {
			return en.id, true
		}
	}
	return 0, false
}

// findAny returns the first association that has one of a peer's addresses.
func (ep *Endpoint) findAny(localPort, remotePort uint16, addrs []netip.Addr) (ID, bool) {
	for _, addr := range addrs {
		if id, ok := ep.find(indexKey{addr.As16(), localPort, remotePort}); ok {
			return id, true
		}
	}
	return 0, false
}

func (ep *Endpoint) bucket(k indexKey) *atomic.Pointer[indexEntry] {
	h := maphash.Bytes(ep.seed, k.remote[:]) + (uint64(k.localPort)<<16|uint64(k.remotePort))*0x9e3779b97f4a7c15>>24
	return &ep.buckets[h&uint64(len(ep.buckets)-1)]
}

func (a *Association) indexKey(p *path) indexKey {
	return indexKey{p.remote.As16(), a.localPort, a.remotePort}
}

// claim enters all of the paths under a's ID, or none if another association has
// one. Barred paths stay out: anyone may list such an address.
func (ep *Endpoint) claim(a *Association, paths []path) bool {
	ep.writers.Lock()
	defer ep.writers.Unlock()
	for i := range paths {
		if _, taken := ep.find(a.indexKey(&paths[i])); taken && !paths[i].barred {
			return false
		}
	}
	for i := range paths {
		if !paths[i].barred {
			en := &indexEntry{key: a.indexKey(&paths[i]), id: a.id}
			head := ep.bucket(en.key)
			en.next.Store(head.Load())
			head.Store(en)
		}
	}
	return true
}

// disclaim undoes claim. An unlinked entry keeps its link for readers on it.
func (ep *Endpoint) disclaim(a *Association, paths []path) {
	ep.writers.Lock()
	defer ep.writers.Unlock()
	for i := range paths {
		k := a.indexKey(&paths[i])
		link := ep.bucket(k)
		for en := link.Load(); en != nil; link, en = &en.next, en.next.Load() {
			if en.key == k && en.id == a.id {
				link.Store(en.next.Load())
				break
			}
		}
	}
}

func (ep *Endpoint) full() bool { return int(ep.total.Load()) >= ep.limits.Associations }

// reserve counts one more association on a shard, if the limit allows.
func (ep *Endpoint) reserve(shard int) bool {
	if int(ep.total.Add(1)) > ep.limits.Associations {
		ep.total.Add(-1)
		return false
	}
	ep.loads[shard].Add(1)
	return true
}

func (ep *Endpoint) unreserve(shard int) {
	ep.total.Add(-1)
	ep.loads[shard].Add(-1)
}

// placer chooses the shard for an association that a peer asks for. It counts
// recent offers as load, because a burst of INITs is answered before any of
// them becomes an association.
type placer struct {
	offers [256]int32
	until  time.Duration
}

const offerMemory = 50 * time.Millisecond

// place prefers this shard, where the INIT arrived, unless it is ahead of the
// least loaded one by more than an eighth.
func (e *Engine) place() int {
	pl, loads := &e.placer, e.endpoint.loads
	if e.now >= pl.until {
		clear(pl.offers[:len(loads)])
		pl.until = e.now + offerMemory
	}
	here := loads[e.shard].Load() + pl.offers[e.shard]
	best, least := e.shard, here
	for i := range loads {
		if n := loads[i].Load() + pl.offers[i]; n < least {
			best, least = i, n
		}
	}
	if here <= least+least/8 {
		best = e.shard
	}
	pl.offers[best]++
	return best
}
