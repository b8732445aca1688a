package load

import (
	"bytes"
	"fmt"
	"strconv"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
)

const (
	maxASPs    = 1024
	maxPoint   = 1<<24 - 1
	linkSelect = 16 // the ITU SLS values
	calm       = 200 * time.Millisecond
)

// relay is the work of [M3UA]. Each ASP in turn sends to each of the others, and
// each such pair is a flow, which keeps to one SLS.
type relay struct {
	g     *Generator
	asps  []*station
	pairs []pair
	mix   []userMessage
	// each is the number of point codes of one ASP.
	each uint32
	// ahead holds the next messages. To pass on one that has just been written
	// would stall the processor.
	ahead [64]m3ua.Transfer
	// The control goroutine counts the active ASPs, and all their events.
	active, news int
}

type pair struct {
	from, to uint16
	// next is the message that must arrive next.
	next uint64
}

// station is one ASP and its user.
type station struct {
	*m3ua.ASP
	r     *relay
	index int
}

func newRelay(g *Generator) (*relay, error) {
	o, n := &g.o, g.o.Associations
	routes := max(o.Routes, n)
	switch {
	case n < 2 || n > maxASPs:
		return nil, fmt.Errorf("mode m3ua needs 2 to %d associations, one for each ASP", maxASPs)
	case routes%n != 0 || routes > n && o.RoutingContext == 0:
		return nil, fmt.Errorf("%d routes need a routing context, and a number of ASPs that divides them", routes)
	case uint64(o.PointCode)+uint64(routes)-1 > maxPoint:
		return nil, fmt.Errorf("%d point codes from %d do not fit in 24 bits", routes, o.PointCode)
	}
	r := &relay{g: g, mix: newMix(), each: uint32(routes / n)}
	for i := range n {
		s := &station{r: r, index: i}
		var c m3ua.ASPConfig
		if o.RoutingContext != 0 {
			c.RoutingContext = new(o.RoutingContext + uint32(i))
		} else {
			c.Register = &m3ua.Key{DPC: m3ua.PointCode(o.PointCode + uint32(i)).Codes()}
		}
		var err error
		if s.ASP, err = m3ua.NewASP(c, s); err != nil {
			return nil, err
		}
		r.asps = append(r.asps, s)
		for to := range n {
			if to != i {
				r.pairs = append(r.pairs, pair{from: uint16(i), to: uint16(to)})
			}
		}
	}
	return r, nil
}

func (r *relay) flows() int { return len(r.pairs) }

// start runs the ASPs as parts of the generator, which dials for them.
func (r *relay) start() error {
	for i, s := range r.asps {
		if err := s.Start(r.g.host); err != nil {
			return err
		}
		d := r.g.dial(i)
		d.Name = strconv.Itoa(i)
		if _, err := r.g.host.Dial(d); err != nil {
			return err
		}
	}
	return nil
}

func (r *relay) open(c handler.Context, a handler.Association) handler.Session {
	i, err := strconv.Atoi(a.Info().Peer)
	if err != nil {
		return nil
	}
	return r.asps[i].Open(c, a)
}

// compose makes t message n of a flow.
func (r *relay) compose(t *m3ua.Transfer, flow int, n uint64) {
	p, first := &r.pairs[flow], r.g.o.PointCode
	m := &r.mix[(uint32(n)+uint32(flow))%mixLen]
	t.OPC = m3ua.PointCode(first + uint32(p.from))
	t.DPC = m3ua.PointCode(first + uint32(p.to) + (uint32(n)+uint32(p.from))%r.each*uint32(len(r.asps)))
	t.SI, t.SLS, t.Data = m.service, uint8(p.from+p.to)%linkSelect, m.data
}

func (r *relay) send(c handler.Context, flow int, n uint64) error {
	at := r.g.sent % uint64(len(r.ahead))
	if at == 0 {
		for i, f := 0, flow; i < len(r.ahead); i++ {
			r.compose(&r.ahead[i], f, n)
			if f++; f == len(r.pairs) {
				f, n = 0, n+1
			}
		}
	}
	return r.asps[r.pairs[flow].from].Send(c, r.ahead[at])
}

// Transfer implements [m3ua.User].
func (s *station) Transfer(_ handler.Context, t m3ua.Transfer) handler.Verdict {
	r, from := s.r, int(uint32(t.OPC)-s.r.g.o.PointCode)
	if from >= len(r.asps) || from == s.index {
		r.g.fail(fmt.Errorf("ASP %d got a message from point code %d, which sent it none", s.index+1, t.OPC))
		return handler.Taken
	}
	flow := from*(len(r.asps)-1) + s.index
	if s.index > from {
		flow--
	}
	n := r.pairs[flow].next
	r.pairs[flow].next++
	var want m3ua.Transfer
	switch r.compose(&want, flow, n); {
	case !r.g.arrived(flow, n):
		r.g.fail(fmt.Errorf("ASP %d got more messages than ASP %d sent it", s.index+1, from+1))
	case t.DPC != want.DPC || t.SI != want.SI || t.SLS != want.SLS || !bytes.Equal(t.Data, want.Data):
		r.g.fail(fmt.Errorf("message %d from ASP %d to ASP %d is damaged or out of order, or one was lost", n, from+1, s.index+1))
	}
	return handler.Taken
}

// Event implements [m3ua.User].
func (s *station) Event(e m3ua.Event) {
	r := s.r
	r.news++
	switch e.Kind {
	case m3ua.Active:
		if r.active++; r.active < len(r.asps) {
			r.g.up.Add(1)
		} else {
			r.awaitCalm(time.Now().Add(r.g.o.Patience / 2))
		}
	case m3ua.Inactive:
		r.g.fail(fmt.Errorf("ASP %d is no longer active", s.index+1))
	case m3ua.Writable:
		r.g.host.Barrier(func() {})
	}
}

// awaitCalm counts the last ASP as ready once the gateway has stopped announcing
// destinations, or at the deadline. Until then some may be unreachable.
func (r *relay) awaitCalm(deadline time.Time) {
	before := r.news
	r.g.host.After(calm, func() {
		if r.news == before || time.Now().After(deadline) {
			r.g.up.Add(1)
		} else {
			r.awaitCalm(deadline)
		}
	})
}
