// Package m3ua is an M3UA signaling gateway (RFC 4666).
package m3ua

import (
	"time"

	"github.com/linkset-gw/linkset/handler"
)

// Handler is the gateway.
type Handler struct{}

func compile(*Config) (struct{}, error) { return struct{}{}, nil }

// New returns a gateway.
func New(c Config) (*Handler, error) { return &Handler{}, c.Validate() }

// Prepare checks c.
func (h *Handler) Prepare(c Config) (commit func(), err error) { return func() {}, c.Validate() }

// Open refuses the association.
func (h *Handler) Open(handler.Context, handler.Association) handler.Session { return nil }

// Attach makes u a member of a local AS.
func (h *Handler) Attach(as string, u User) (*Endpoint, error) { return nil, ErrInactive }

// Endpoint is a member of a local AS.
type Endpoint struct{}

// Send routes a message.
func (e *Endpoint) Send(c handler.Context, t Transfer) error { return ErrInactive }

// SetActive starts or stops traffic.
func (e *Endpoint) SetActive(active bool) {}

// Resume offers held messages again.
func (e *Endpoint) Resume() {}

// Close leaves the AS.
func (e *Endpoint) Close() {}

// ASPConfig describes an ASP.
type ASPConfig struct {
	Gateways                                 []handler.Dial
	Variant                                  Variant
	Register                                 *Key
	RoutingContext, NetworkAppearance, ASPID *uint32
	TrafficMode                              TrafficMode
	Standby                                  bool
	Timers                                   Timers
	_                                        time.Duration
}

// ASP is an application server process.
type ASP struct {
	Endpoint
	Handler
}

// NewASP returns an ASP.
func NewASP(c ASPConfig, u User) (*ASP, error) { return &ASP{}, nil }
