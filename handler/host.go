package handler

import (
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/internal/seal"
)

// Host is the gateway as one handler sees it. Any goroutine may call it.
//
// Each handler has a control goroutine for the work that is too slow for a
// shard. Functions given to Do, After and Barrier run there one at a time, as do
// the methods of [Starter], [Stopper], [Reporter], [Commander] and [Portable],
// so the state that only they touch needs no lock. They should not block.
type Host interface {
	// Shards is the number of shards.
	Shards() int
	// Now is the gateway's clock, which is virtual in tests.
	Now() time.Time
	// Logger is the gateway's log, limited in rate.
	Logger() *zap.Logger
	// Do queues f for the control goroutine. The queue has no bound: a session
	// that feeds it from the network must hold its messages while it waits.
	Do(f func())
	// After runs f on the control goroutine after d. Once cancel has been called
	// on that goroutine, f does not run.
	After(d time.Duration, f func()) (cancel func())
	// Barrier runs f on the control goroutine once every shard has left the
	// session call that it is in and has acted on all earlier requests.
	Barrier(f func())
	// Dial starts an outgoing association, which reaches this handler's Open.
	// Calling stop gives up a handshake in progress and any further attempts; an
	// association that is up stays up.
	Dial(d Dial) (stop func(), err error)

	seal.Sealed
}

// Dial describes an outgoing association.
type Dial struct {
	// Name comes back as [Info.Peer].
	Name string
	// Remote lists the peer's addresses, the primary first.
	Remote []netip.Addr
	Port   uint16
	// LocalPort is chosen by the gateway when zero.
	LocalPort uint16
	// UDPPort is the peer's encapsulation port on the udp back end. Zero is 9899.
	UDPPort uint16
	// Params replaces the gateway's parameters when not nil.
	Params *Params
	// Reconnect dials again, with back-off, after every failure or end.
	Reconnect bool
	// Failed, if not nil, runs on the control goroutine for each attempt that
	// does not come up.
	Failed func(error)
}

// Starter is a handler that needs its [Host].
type Starter interface {
	// Start is called once, before any Open. An error stops the gateway.
	Start(h Host) error
}

// Stopper is a handler that has something to release.
type Stopper interface {
	// Stop is called once, after the last call to any of its sessions.
	Stop()
}

// Reporter is a handler that adds tables to "gateway status".
type Reporter interface {
	// Report describes the handler's present state.
	Report() []Table
}

// Table is a part of a status report. Cells are escaped before they are shown.
type Table struct {
	// Name and Columns are lower-case words; they become JSON keys.
	Name    string
	Columns []string
	Rows    [][]string
}

// Commander is a handler that takes commands from the admin socket.
type Commander interface {
	// Command returns the text to show, or errors.ErrUnsupported for a name that
	// it does not know.
	Command(name string, args []string) (string, error)
}
