package load

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"

	"golang.org/x/sys/cpu"

	"github.com/linkset-gw/linkset/handler"
)

const (
	// period is the number of different messages. It is prime, so that a stream
	// goes through them all, however many streams there are.
	period = 8191
	// maxSize is the largest message that the engine can be set to carry.
	maxSize      = 16 << 20
	maxSequences = 1 << 24
	// handshakes is the most that are in progress at once.
	handshakes = 256
)

// noise returns n bytes that are the same in every run.
func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // it does not fail
	return b
}

// echoes is the work of [Echo]. Each association is a flow.
type echoes struct {
	g        *Generator
	sessions []*echoSession
	// Each message is a slice of pattern, so that none needs to be written.
	pattern []byte
	// next has, for each stream of each flow, the message that it must bring next.
	next   []uint64
	out    handler.Message
	_      cpu.CacheLinePad
	dialed int // the control goroutine's
}

func newEchoes(g *Generator) (*echoes, error) {
	o := &g.o
	if len(o.Sizes) == 0 || slices.Min(o.Sizes) < 1 || slices.Max(o.Sizes) > maxSize {
		return nil, fmt.Errorf("sizes %v are out of range (use 1 to %d)", o.Sizes, maxSize)
	}
	if o.Streams < 1 || o.Streams >= 1<<16 {
		return nil, fmt.Errorf("%d streams are out of range (use 1 to 65535)", o.Streams)
	}
	if o.Associations > maxSequences/o.Streams {
		return nil, fmt.Errorf("%d associations of %d streams are more than %d streams in all", o.Associations, o.Streams, maxSequences)
	}
	return &echoes{
		g: g, pattern: noise(period + slices.Max(o.Sizes)), next: apart[uint64](o.Associations * o.Streams),
		out: handler.Message{PPID: o.PPID},
	}, nil
}

func (e *echoes) flows() int { return e.g.o.Associations }

func (e *echoes) start() error {
	for range handshakes {
		e.dialNext()
	}
	return nil
}

func (e *echoes) dialNext() {
	if e.dialed == e.flows() {
		return
	}
	if _, err := e.g.host.Dial(e.g.dial(e.dialed)); err != nil {
		e.g.fail(err)
	}
	e.dialed++
}

func (e *echoes) open(_ handler.Context, a handler.Association) handler.Session {
	streams := e.g.o.Streams
	if info := a.Info(); min(info.OutStreams, info.InStreams) < streams {
		e.g.fail(fmt.Errorf("the peer takes %d streams and sends on %d: use fewer than %d", info.OutStreams, info.InStreams, streams))
		return nil
	}
	s := &echoSession{e: e, a: a, flow: len(e.sessions), next: e.next[len(e.sessions)*streams:][:streams]}
	for i := range s.next {
		s.next[i] = uint64(i)
	}
	e.sessions = append(e.sessions, s)
	e.g.up.Add(1)
	e.g.host.Do(e.dialNext)
	return s
}

// message returns the content of a flow's message n.
func (e *echoes) message(flow int, n uint64) []byte {
	at, sizes := (uint32(n)+uint32(flow))%period, e.g.o.Sizes
	size := sizes[0]
	if len(sizes) > 1 {
		size = sizes[at%uint32(len(sizes))]
	}
	return e.pattern[at : int(at)+size]
}

func (e *echoes) send(c handler.Context, flow int, n uint64) error {
	e.out.Data = e.message(flow, n)
	if streams := uint64(e.g.o.Streams); streams > 1 {
		e.out.Stream = uint16(n % streams)
	}
	return c.Send(e.sessions[flow].a, &e.out)
}

type echoSession struct {
	e    *echoes
	a    handler.Association
	flow int
	next []uint64
}

func (s *echoSession) Message(_ handler.Context, m *handler.Message) handler.Verdict {
	g := s.e.g
	if int(m.Stream) >= len(s.next) {
		g.fail(fmt.Errorf("an echo came on stream %d, where nothing was sent", m.Stream))
		return handler.Taken
	}
	n := s.next[m.Stream]
	s.next[m.Stream] += uint64(len(s.next))
	switch want := s.e.message(s.flow, n); {
	case !g.arrived(s.flow, n):
		g.fail(fmt.Errorf("association %d brought more echoes than messages were sent", s.flow+1))
	case !bytes.Equal(m.Data, want):
		g.fail(fmt.Errorf("echo %d of association %d (%d bytes) differs from the message (%d bytes): it is damaged or out of order, or one was lost",
			n, s.flow+1, len(m.Data), len(want)))
	}
	return handler.Taken
}

func (s *echoSession) Event(_ handler.Context, e *handler.Event) {
	if e.Kind == handler.Down {
		s.e.g.ended(e)
	}
}

func (*echoSession) Close(handler.Context) {}
