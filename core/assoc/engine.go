// Package assoc is the SCTP engine (RFC 9260): one shard's associations, paths
// and timers.
//
// To write a handler or embed the gateway you need only its plain types:
// [Params], [Limits], [Message], [Event] and [Status]. The rest is for those who
// drive an [Engine] from a loop of their own, by implementing [Upper], [User],
// [Routes] and [Sink]. Those four are final, and will gain no method.
//
// Packets, the time and a random seed go in; packets, events and the next
// deadline come out, and the same inputs give the same outputs. An [Engine] and
// its associations belong to one goroutine. Several engines share an [Endpoint],
// and look like a single one from outside.
//
// One round of the owner's loop is SetTime, Input for each packet, Expire and
// Output; then it may sleep until Deadline. While the engine is calling [Upper]
// or [User], they may call only Send, Queue and the read-only methods.
package assoc

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// Config is what an [Engine] is made from.
type Config struct {
	Endpoint *Endpoint
	// Shard is the engine's index within the endpoint.
	Shard int
	// Seed keys the generator of tags and nonces. It must be secret, and differ
	// between shards.
	Seed   [32]byte
	Upper  Upper
	Routes Routes
	// Overhead is the number of bytes between the IP and SCTP headers.
	Overhead int
	// MaxMTU, if not zero, is the largest IP packet that the owner can send.
	MaxMTU int
	// InitialTSN, if not nil, chooses each initial TSN, so that a simulation can
	// start near the wrap. Otherwise they are random, as they should be.
	InitialTSN func() codec.TSN
}

// Upper decides who gets an association.
type Upper interface {
	// Admit returns the parameters for a peer that asks for an association, or
	// nil to refuse it. It is called for every INIT, so it must keep no state and
	// allocate nothing. The parameters must be valid, and never change.
	Admit(localPort uint16, peer netip.AddrPort) *Params
	// Allowed reports whether we may send to another address that peer lists.
	Allowed(localPort uint16, peer netip.AddrPort, listed netip.Addr) bool
	// Accept returns the user of an association that a peer has opened, or nil
	// to abort it. If the peer restarted, before is the old association's user.
	Accept(a *Association, before User) User
}

// User is the upper layer of one association.
type User interface {
	// Up is COMMUNICATION UP. A handshake that fails goes straight to Down.
	Up()
	// Deliver lends a message. Returning false leaves it, and all after it, in
	// the receive buffer until [Association.Resume].
	Deliver(m *Message) bool
	// Notify lends an event.
	Notify(e *Event)
	// Release is the last call, after Down and the last Deliver.
	Release()
}

// Datagram is an SCTP packet and its envelope. Checksums are the owner's job, so
// that it can compute them for a batch at a time.
type Datagram struct {
	Data []byte
	// Local and Remote are our address and the peer's, in both directions.
	Local, Remote netip.Addr
	// UDPPort is the peer's encapsulation port (RFC 6951), or zero.
	UDPPort uint16
	// FragmentAt, if not zero, asks for IP fragments of at most that size.
	FragmentAt uint16
	DSCP       uint8
	// Adler32 tells which checksum the packet had, or needs.
	Adler32 bool
}

// Sink takes the engine's packets.
type Sink interface {
	// Buffer lends size bytes for the next packet, or returns nil for "later".
	Buffer(size int) []byte
	// Send takes the packet, whose Data is a prefix of the last Buffer.
	Send(d *Datagram)
}

// Engine is one shard of an endpoint.
type Engine struct {
	now      time.Duration
	counters Counters
	pool     pool
	table    table
	wheel    wheel
	// outbox leaves ahead of DATA. replies, which is for peers that have no
	// association, mostly leaves after it, so that a flood takes what is spare.
	outbox, replies outbox
	// ready queues the associations that have something to transmit.
	ready readyList

	endpoint *Endpoint
	shard    int
	upper    Upper
	routes   Routes
	overhead int
	maxMTU   int
	rand     *rand.ChaCha8
	firstTSN func() codec.TSN
	cookies  cookieJar
	placer   placer
	strays   rateLimit
	// softMemory and hardMemory are this shard's share of Limits.Memory. Past
	// the first, only what is needed for progress is buffered.
	softMemory, hardMemory int
	// reroute is the number of slots still to visit after a change of routes.
	reroute int

	// Scratch space, valid within one call.
	draft    []byte // the one packet being composed
	message  Message
	event    Event
	datagram Datagram
	packet   packetState
	acks     [maxPaths]pathAck
	peer     peerInit
	cookie   cookie
}

// New returns an engine with no associations.
func New(c Config) *Engine {
	e := &Engine{
		endpoint: c.Endpoint, shard: c.Shard, upper: c.Upper, routes: c.Routes,
		overhead: c.Overhead, maxMTU: maxMTU, rand: rand.NewChaCha8(c.Seed), firstTSN: c.InitialTSN,
	}
	if c.MaxMTU > 0 {
		e.maxMTU = min(c.MaxMTU, maxMTU)
	}
	e.hardMemory = c.Endpoint.limits.Memory / len(c.Endpoint.loads)
	e.softMemory = e.hardMemory - e.hardMemory/8
	e.table.init(uint32(e.rand.Uint64()))
	e.outbox.init(outboxPackets)
	e.replies.init(replyPackets)
	e.draft = make([]byte, maxMTU)
	e.cookies.secret = c.Endpoint.secret
	return e
}

// SetTime moves the clock, which counts from any origin in the past and never
// runs backwards.
func (e *Engine) SetTime(now time.Duration) { e.now = max(e.now, now) }

// Counters returns the totals so far.
func (e *Engine) Counters() Counters { return e.counters }

// Memory returns the real cost, in bytes, of the buffers in use.
func (e *Engine) Memory() int { return e.pool.used }

// RoutesChanged makes the following calls of Expire check every path.
func (e *Engine) RoutesChanged() { e.reroute = len(e.table.slots) }

// drawTag returns a random tag that steers to the given shard (RFC 9260 §5.3.1).
func (e *Engine) drawTag(shard int) codec.Tag {
	for {
		if t := codec.Tag(e.rand.Uint64()); t != 0 && e.endpoint.shardOf(t) == shard {
			return t
		}
	}
}

func (e *Engine) drawTSN() codec.TSN {
	if e.firstTSN != nil {
		return e.firstTSN()
	}
	return codec.TSN(e.rand.Uint64())
}
