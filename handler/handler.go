// Package handler is what an upper layer implements, and what it may call.
//
// A [Handler] opens a [Session] for each association. Sessions run inline, on
// the shard that owns the association: they borrow each payload and must not
// block. Calls for one association never overlap, but calls for associations on
// different shards do.
package handler

import (
	"net/netip"

	"github.com/linkset-gw/linkset/internal/seal"
)

// Handler is an upper layer. It may also implement [Starter], [Stopper],
// [Reporter], [Commander], [Portable], [Negotiator], [Drainer] and prometheus.Collector. Use a
// comparable type, such as a pointer: one value may serve several ports.
type Handler interface {
	// Open is called on the shard when an association comes up. To refuse the
	// association, return nil: it is aborted.
	Open(c Context, a Association) Session
}

// Session receives what happens on one association. A panic in it aborts that
// association and no other.
type Session interface {
	// Message offers the next message, borrowed until the call returns.
	Message(c Context, m *Message) Verdict
	// Event reports a notification, borrowed until the call returns.
	Event(c Context, e *Event)
	// Close is the last call. It follows the Down event once every message that
	// we acknowledged to the peer has been taken.
	Close(c Context)
}

// Verdict is a session's answer to a message.
type Verdict uint8

const (
	// Taken says that the session is done with the message.
	Taken Verdict = iota
	// Hold keeps the message, and all after it, in the receive buffer, whose
	// window closes as it fills. The message is offered again after
	// [Association.Resume], and after the ShuttingDown and Down events.
	Hold
)

// Context is the shard that is making a call. It is valid during that call
// only, and only on that goroutine.
type Context interface {
	// Shard is the shard's index, below [Host.Shards]. State that is indexed by
	// it needs no lock.
	Shard() int
	// Send is [Association.Send], but faster when the association lives on this
	// shard.
	Send(to Association, m *Message) error

	seal.Sealed
}

// Association is a handle that any goroutine may keep and call. No method
// blocks. Requests take effect on the owning shard, in the order made and never
// during the session call that makes them; after the end they do nothing.
type Association interface {
	// ID names the association for good.
	ID() ID
	// Info returns what was fixed when it came up. Do not modify it.
	Info() *Info
	// Send copies a message into the send buffer. If one Send returns before
	// another starts, their messages are queued in that order. An accepted
	// message is either acknowledged by the peer or comes back in a SendFailed
	// event. [ErrFull] is followed by a Writable, ShuttingDown or Down event.
	Send(m *Message) error
	// Resume offers held messages again. It is not lost when it races with the
	// call that returns Hold, and does no harm when nothing is held.
	Resume()
	// Shutdown ends the association once all that was sent is acknowledged.
	Shutdown()
	// Abort ends it at once, and passes reason to the peer's upper layer.
	Abort(reason string)
	// SetPrimary chooses the peer address that traffic prefers.
	SetPrimary(remote netip.Addr) error
	// SetPathOptions changes the heartbeat and failure threshold of one path.
	SetPathOptions(remote netip.Addr, o PathOptions) error
	// Heartbeat probes one path now.
	Heartbeat(remote netip.Addr) error
	// SetParams replaces the protocol parameters. Stream counts stay as agreed.
	SetParams(p Params) error
	// Status takes a snapshot and passes it to done, which runs on the shard and
	// must not block. After the end the state is "closed".
	Status(done func(Status))

	seal.Sealed
}

// Info is what stays the same for the life of an association.
type Info struct {
	LocalPort, RemotePort uint16
	// Remote lists the peer's addresses. The first is the one that the handshake
	// proved; the peer only claims the others.
	Remote                []netip.Addr
	OutStreams, InStreams int
	// Peer is the name of the configured peer that this is, or [Dial.Name], or
	// empty.
	Peer string
	// Outgoing is set when we dialed.
	Outgoing bool
	// Restarted is set when the association replaces one whose peer restarted.
	Restarted bool
}
