package load

import (
	"bytes"
	"errors"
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
	g    *Generator
	asps []*station
	mix  []userMessage
	// each is the number of point codes of one ASP.
	each uint32
	out  handler.Message
	// The control goroutine counts the active ASPs, and all their events.
	active, news int
}

// station is one ASP. It is the association's session, and leaves all but DATA to
// an [m3ua.ASP].
type station struct {
	r       *relay
	index   uint32
	context uint32
	a       handler.Association
	// streams is how many may carry DATA.
	streams uint32
	// next has, for each other ASP, the message that must arrive next from it.
	next []uint64

	asp *m3ua.ASP
	// Session is the ASP's.
	handler.Session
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
	r := &relay{g: g, mix: newMix(), each: uint32(routes / n), out: handler.Message{PPID: m3uaPPID}}
	for i := range n {
		s := &station{r: r, index: uint32(i), context: o.RoutingContext + uint32(i), next: make([]uint64, n)}
		var c m3ua.ASPConfig
		if o.RoutingContext != 0 {
			c.RoutingContext = new(s.context)
		} else {
			c.Register = &m3ua.Key{DPC: m3ua.PointCode(o.PointCode + uint32(i)).Codes()}
		}
		var err error
		if s.asp, err = m3ua.NewASP(c, (*stationUser)(s)); err != nil {
			return nil, err
		}
		r.asps = append(r.asps, s)
	}
	return r, nil
}

func (r *relay) flows() int { return len(r.asps) * (len(r.asps) - 1) }

// start runs the ASPs as parts of the generator, which dials for them.
func (r *relay) start() error {
	for i, s := range r.asps {
		if err := s.asp.Start(r.g.host); err != nil {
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
	if a.Info().OutStreams < 2 {
		r.g.fail(errors.New("the gateway takes only one stream, and DATA needs another"))
		return nil
	}
	s := r.asps[i]
	s.a, s.streams, s.Session = a, uint32(a.Info().OutStreams-1), s.asp.Open(c, a)
	return s
}

// flow numbers the pairs of different ASPs.
func (r *relay) flow(from, to uint32) int {
	if to > from {
		to--
	}
	return int(from)*(len(r.asps)-1) + int(to)
}

// compose returns message n of the flow between two ASPs.
func (r *relay) compose(flow int, from, to uint32, n uint64) (*userMessage, label) {
	m, first := &r.mix[(uint32(n)+uint32(flow))%mixLen], r.g.o.PointCode
	dpc := first + to + (uint32(n)+from)%r.each*uint32(len(r.asps))
	return m, label{first + from, dpc, m.service, uint8(from+to) % linkSelect}
}

func (r *relay) send(c handler.Context, flow int, n uint64) error {
	others := uint32(len(r.asps) - 1)
	from, to := uint32(flow)/others, uint32(flow)%others
	if to >= from {
		to++
	}
	s := r.asps[from]
	m, l := r.compose(flow, from, to, n)
	m.transfer.address(s.context, l)
	r.out.Data, r.out.Stream = m.transfer, uint16(1+uint32(l.sls)%s.streams)
	return c.Send(s.a, &r.out)
}

func (s *station) Message(c handler.Context, m *handler.Message) handler.Verdict {
	switch kind, parameters := split(m.Data); kind {
	case kindData:
		s.check(parameter(parameters, tagProtocol))
		return handler.Taken
	case kindRegister:
		if context := parameter(parameter(parameters, tagResult), tagContext); len(context) == 4 {
			s.context = be.Uint32(context)
		}
	}
	return s.Session.Message(c, m)
}

// check takes the Protocol Data of a message.
func (s *station) check(p []byte) {
	r := s.r
	if len(p) < labelLen {
		r.g.fail(fmt.Errorf("ASP %d got DATA with no routing label", s.index+1))
		return
	}
	got, payload := readLabel(p)
	from := got.opc - r.g.o.PointCode
	if int(from) >= len(s.next) || from == s.index {
		r.g.fail(fmt.Errorf("ASP %d got a message from point code %d, which sent it none", s.index+1, got.opc))
		return
	}
	flow, n := r.flow(from, s.index), s.next[from]
	s.next[from]++
	switch m, want := r.compose(flow, from, s.index, n); {
	case !r.g.arrived(flow, n):
		r.g.fail(fmt.Errorf("ASP %d got more messages than ASP %d sent it", s.index+1, from+1))
	case got != want || !bytes.Equal(payload, m.payload):
		r.g.fail(fmt.Errorf("message %d from ASP %d to ASP %d is damaged or out of order, or one was lost", n, from+1, s.index+1))
	}
}

// stationUser is a station as the user of its [m3ua.ASP].
type stationUser station

// Transfer implements [m3ua.User]. The station has kept all DATA whose header is right.
func (s *stationUser) Transfer(handler.Context, m3ua.Transfer) handler.Verdict {
	s.r.g.fail(fmt.Errorf("ASP %d got DATA with a wrong header", s.index+1))
	return handler.Taken
}

// Event implements [m3ua.User].
func (s *stationUser) Event(e m3ua.Event) {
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
	case m3ua.Pause:
		if r.g.phase.Load() != connecting && r.uses(e) {
			r.g.fail(fmt.Errorf("the gateway told ASP %d that point code %d is unreachable", s.index+1, e.DPC))
		}
	}
}

// uses reports whether an event concerns any of the run's point codes.
func (r *relay) uses(e m3ua.Event) bool {
	first := m3ua.PointCode(r.g.o.PointCode)
	return e.Concerns(first) || uint32(e.DPC-first) < r.each*uint32(len(r.asps))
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
