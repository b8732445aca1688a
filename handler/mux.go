package handler

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"

	"github.com/linkset-gw/linkset/internal/handoff"
)

// NewMux returns a handler that passes each message to the handler for its
// PPID, or else to fallback. If that is nil, such a message aborts the
// association, with a reason. A handler is opened on an association when its
// first message arrives; one that it dials is its alone. While one handler
// holds a message, those for the others wait behind it.
//
// The mux starts, stops and reports for its handlers, which share its control
// goroutine, so they must serve nowhere else. It is [Portable] if they all are.
func NewMux(byPPID map[uint32]Handler, fallback Handler) Handler {
	m := &mux{byPPID: map[uint32]int{}, fallback: -1, sessions: map[ID]*muxSession{}}
	for _, ppid := range slices.Sorted(maps.Keys(byPPID)) {
		if h := byPPID[ppid]; h != nil {
			m.byPPID[ppid] = m.add(h, strconv.FormatUint(uint64(ppid), 10))
		}
	}
	if fallback != nil {
		m.fallback = m.add(fallback, "fallback")
	}
	for _, h := range m.children {
		if _, ok := h.(Portable); !ok {
			return m
		}
	}
	return &portableMux{m}
}

type mux struct {
	wrapped
	children []Handler
	keys     []string // name each child in the saved state
	byPPID   map[uint32]int
	fallback int
	started  int // children

	mu       sync.Mutex
	sessions map[ID]*muxSession
	dials    []*muxDial
}

func (m *mux) add(h Handler, key string) int {
	if i := slices.Index(m.children, h); i >= 0 {
		return i
	}
	adopt(&m.wrapped, h)
	m.children, m.keys = append(m.children, h), append(m.keys, key)
	return len(m.children) - 1
}

// route returns the child for a PPID, or -1.
func (m *mux) route(ppid uint32) int {
	if i, ok := m.byPPID[ppid]; ok {
		return i
	}
	return m.fallback
}

func (m *mux) Start(h Host) error {
	for i, child := range m.children {
		if s, ok := child.(Starter); ok {
			if err := s.Start(muxHost{h, m, i}); err != nil {
				m.Stop()
				return err
			}
		}
		m.started++
	}
	return nil
}

func (m *mux) Stop() {
	for ; m.started > 0; m.started-- {
		if s, ok := m.children[m.started-1].(Stopper); ok {
			s.Stop()
		}
	}
}

func (m *mux) Open(c Context, a Association) Session {
	s := m.newSession(a)
	if s.owner = m.dialer(a.Info()); s.owner >= 0 {
		if s.children[s.owner] = m.children[s.owner].Open(c, a); s.children[s.owner] == nil {
			return nil
		}
	}
	m.track(s)
	return s
}

func (m *mux) newSession(a Association) *muxSession {
	return &muxSession{mux: m, assoc: a, children: make([]Session, len(m.children))}
}

func (m *mux) track(s *muxSession) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sessions[s.assoc.ID()] = s
}

// muxHost notes which child asks for which association.
type muxHost struct {
	Host
	mux   *mux
	child int
}

type muxDial struct {
	Dial
	child int
}

func (h muxHost) Dial(d Dial) (func(), error) {
	m, entry := h.mux, &muxDial{d, h.child}
	entry.Remote = slices.Clone(d.Remote)
	forget := func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.dials = slices.DeleteFunc(m.dials, func(e *muxDial) bool { return e == entry })
	}
	if !d.Reconnect {
		d.Failed = func(err error) {
			forget()
			if entry.Failed != nil {
				entry.Failed(err)
			}
		}
	}
	m.mu.Lock()
	m.dials = append(m.dials, entry)
	m.mu.Unlock()
	stop, err := h.Host.Dial(d)
	if err != nil {
		forget()
		return nil, err
	}
	return func() {
		stop()
		h.Barrier(forget) // the association may be coming up just now
	}, nil
}

// dialer returns the child that dialed an association, or -1.
func (m *mux) dialer(info *Info) int {
	if !info.Outgoing {
		return -1
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, d := range m.dials {
		if d.Name == info.Peer && d.Port == info.RemotePort && slices.Contains(d.Remote, info.Remote[0]) &&
			(d.LocalPort == 0 || d.LocalPort == info.LocalPort) {
			if !d.Reconnect {
				m.dials = slices.Delete(m.dials, i, i+1)
			}
			return d.child
		}
	}
	return -1
}

type muxSession struct {
	mux      *mux
	assoc    Association
	children []Session // nil until opened
	owner    int       // the child that dialed, or -1
	refused  bool
	ending   []*Event // ShuttingDown and Down, for children opened after them
}

func (s *muxSession) Message(c Context, m *Message) Verdict {
	i := s.owner
	if i < 0 {
		i = s.mux.route(m.PPID)
	}
	if i < 0 || s.children[i] == nil && !s.open(c, i) {
		if !s.refused {
			s.refused = true
			s.assoc.Abort(fmt.Sprintf("no handler takes PPID %d on this port", m.PPID))
		}
		return Taken
	}
	return s.children[i].Message(c, m)
}

func (s *muxSession) open(c Context, i int) bool {
	child := s.mux.children[i].Open(c, s.assoc)
	if child == nil {
		return false
	}
	s.children[i] = child
	for _, e := range s.ending {
		child.Event(c, e)
	}
	return true
}

func (s *muxSession) Event(c Context, e *Event) {
	switch e.Kind {
	case SendFailed:
		if i := s.mux.route(e.Message.PPID); i >= 0 && s.children[i] != nil {
			s.children[i].Event(c, e)
			return
		}
	case ShuttingDown, Down:
		s.ending = append(s.ending, handoff.CopyEvent(e).Event)
	}
	for _, child := range s.children {
		if child != nil {
			child.Event(c, e)
		}
	}
}

func (s *muxSession) Close(c Context) {
	s.mux.mu.Lock()
	delete(s.mux.sessions, s.assoc.ID())
	s.mux.mu.Unlock()
	for _, child := range s.children {
		if child != nil {
			defer child.Close(c) // deferred, so that one panic does not rob the others
		}
	}
}
