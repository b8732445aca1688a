package m3ua

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/linkset-gw/linkset/handler"
)

// ASPConfig describes an [ASP].
type ASPConfig struct {
	// Gateways lists the SGPs to dial, which share the load. Set Reconnect to
	// outlast their failures. With none, the ASP serves the associations that
	// reach the port that it is given.
	Gateways []handler.Dial
	Variant  Variant
	// Register is the key to register. Leave it nil for an AS that is configured
	// at the gateway, and give its RoutingContext if it has one.
	Register                                 *Key
	RoutingContext, NetworkAppearance, ASPID *uint32
	TrafficMode                              TrafficMode
	// Standby keeps the ASP inactive until the gateway is short of active ones.
	Standby bool
	Timers  Timers
}

// ASP is an application server process: a [handler.Handler] that comes up,
// registers and becomes active at a gateway, and carries a [User]'s traffic. Any
// goroutine may call it, and no method blocks. Its associations survive a
// take-over if they are dialed with Reconnect. It has no metrics, whose names
// would be those of a gateway in the same process.
type ASP struct {
	h        *Handler
	endpoint *Endpoint
	user     User
	dials    []handler.Dial

	// These belong to the control goroutine.
	stops          []func()
	active, closed bool
}

// An ASP is a gateway with two ASs and a default route over each. No message
// returns to the AS that it came from, so each goes to the other.
const (
	aspUpstream = "gateway"
	aspUser     = "user"
)

// NewASP returns an ASP, which starts when a gateway runs it as a handler.
func NewASP(c ASPConfig, u User) (*ASP, error) {
	if u == nil {
		return nil, errors.New("m3ua: the ASP's user is nil")
	}
	h, err := New(Config{
		Variant: c.Variant, NetworkAppearance: c.NetworkAppearance, Timers: c.Timers,
		AS: []AS{
			{
				Name: aspUpstream, Peers: []string{aspUpstream}, Role: RoleASP, Register: c.Register,
				RoutingContext: c.RoutingContext, TrafficMode: c.TrafficMode, Standby: c.Standby,
			},
			{Name: aspUser, Local: true, Mate: true},
		},
		Routes: []Route{{DPC: "default", Via: aspUpstream}, {DPC: "default", Via: aspUser, Priority: 1}},
		Peers:  []Peer{{Name: aspUpstream, OwnASPID: c.ASPID}},
	})
	if fault, ok := errors.AsType[*configError](err); ok {
		if fault.path[0] == "as" {
			fault.path = fault.path[2:]
		}
		return nil, fmt.Errorf("m3ua: ASP: %w", fault)
	} else if err != nil {
		return nil, err
	}
	a := &ASP{h: h, user: u, dials: slices.Clone(c.Gateways)}
	h.settled, h.everyPeer = a.report, aspUpstream
	if a.endpoint, err = h.Attach(aspUser, aspFilter{u}); err != nil {
		return nil, err
	}
	a.endpoint.SetActive(true)
	return a, nil
}

// aspFilter hides the state of the local AS, which is always active.
type aspFilter struct{ User }

func (f aspFilter) Event(e Event) {
	if e.Kind != Active && e.Kind != Inactive {
		f.User.Event(e)
	}
}

func (a *ASP) upstream() *server { return a.h.configured[0] }

// report tells the user when the ASP becomes active at any gateway, or at none.
func (a *ASP) report() {
	if active := a.upstream().state == asActive; active != a.active {
		kind := Inactive
		if a.active = active; active {
			kind = Active
		}
		a.user.Event(Event{Kind: kind})
	}
}

// Start implements [handler.Starter].
func (a *ASP) Start(host handler.Host) error {
	if err := a.h.Start(host); err != nil || a.closed {
		return err
	}
	for _, d := range a.dials {
		stop, err := host.Dial(d)
		if err != nil {
			return fmt.Errorf("m3ua: ASP cannot dial %v port %d: %w", d.Remote, d.Port, err)
		}
		a.stops = append(a.stops, stop)
	}
	return nil
}

// Stop implements [handler.Stopper].
func (a *ASP) Stop() { a.h.Stop() }

// Open implements [handler.Handler].
func (a *ASP) Open(_ handler.Context, assoc handler.Association) handler.Session {
	l := a.h.newLink(assoc)
	l.exclusively(func() {
		l.leaving = a.closed
		l.arrive()
	})
	return l
}

// Report implements [handler.Reporter], with the table gateways.
func (a *ASP) Report() []handler.Table {
	t := a.h.reportLinks()
	t.Name, t.Rows = "gateways", slices.DeleteFunc(t.Rows, func(row []string) bool { return row[2] == localRole })
	return []handler.Table{t}
}

// Terms implements [handler.Negotiator].
func (a *ASP) Terms() ([]byte, error) { return a.h.Terms() }

// Accept implements [handler.Negotiator].
func (a *ASP) Accept(terms []byte) error { return a.h.Accept(terms) }

// Drain implements [handler.Drainer].
func (a *ASP) Drain(ctx context.Context) (undo func(), err error) { return a.h.Drain(ctx) }

// Save implements [handler.Portable].
func (a *ASP) Save() ([]byte, error) { return a.h.Save() }

// Restore implements [handler.Portable].
func (a *ASP) Restore(state []byte, open []handler.Association) ([]handler.Session, error) {
	return a.h.Restore(state, open)
}

// Send is [Endpoint.Send]. While the ASP is not active it returns [ErrUnreachable].
func (a *ASP) Send(c handler.Context, t Transfer) error { return a.endpoint.Send(c, t) }

// Resume is [Endpoint.Resume].
func (a *ASP) Resume() { a.endpoint.Resume() }

// SetActive sends ASP Active, which ends a standby, or ASP Inactive.
func (a *ASP) SetActive(active bool) {
	a.h.doOrDefer(func() {
		s := a.upstream()
		s.withdrawn = !active
		for _, m := range s.members {
			m.standby = false
			m.link.touch()
		}
	})
}

// Close leaves each gateway in order: ASP Inactive, deregistration, ASP Down and
// an SCTP shutdown. Messages that are on their way still reach the user.
func (a *ASP) Close() {
	a.h.doOrDefer(func() {
		a.closed = true
		for _, stop := range a.stops {
			stop()
		}
		for _, l := range a.h.links {
			if l.user == nil && !l.ending {
				l.quit()
			}
		}
	})
}
