package handler_test

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/internal/swaptest"
)

// named answers every message with its name, and has every optional interface.
type named struct {
	prometheus.Counter
	name  string
	host  handler.Host
	calls []string
}

func newNamed(name string) *named {
	return &named{Counter: prometheus.NewCounter(prometheus.CounterOpts{Name: name + "_total", Help: "Test."}), name: name}
}

type namedSession struct {
	*named
	assoc handler.Association
}

func (h *named) Start(host handler.Host) error {
	h.host, h.calls = host, append(h.calls, "start")
	return nil
}

func (h *named) Stop()                   { h.calls = append(h.calls, "stop") }
func (h *named) Report() []handler.Table { return []handler.Table{{Name: h.name}} }
func (h *named) Save() ([]byte, error)   { return []byte(h.name), nil }

func (h *named) Command(name string, _ []string) (string, error) {
	if name != h.name {
		return "", errors.ErrUnsupported
	}
	return "here", nil
}

func (h *named) Terms() ([]byte, error) { return []byte(h.name), nil }

func (h *named) Accept(terms []byte) error {
	if !strings.HasPrefix(h.name, string(terms)) {
		return errors.New("not a successor")
	}
	return nil
}

func (h *named) Restore(state []byte, open []handler.Association) (sessions []handler.Session, _ error) {
	for _, a := range open {
		h.calls, sessions = append(h.calls, "restore "+string(state)), append(sessions, namedSession{h, a})
	}
	return sessions, nil
}

func (h *named) Open(_ handler.Context, a handler.Association) handler.Session {
	h.calls = append(h.calls, "open")
	return namedSession{h, a}
}

func (s namedSession) Message(c handler.Context, _ *handler.Message) handler.Verdict {
	_ = c.Send(s.assoc, &handler.Message{Data: []byte(s.name)}) // a loss shows at the peer
	return handler.Taken
}

func (s namedSession) Event(_ handler.Context, e *handler.Event) {
	if e.Kind == handler.Down {
		s.calls = append(s.calls, "down")
	}
}

func (s namedSession) Close(handler.Context) { s.calls = append(s.calls, "close") }

func (h *named) expect(t *testing.T, calls ...string) {
	t.Helper()
	if !slices.Equal(h.calls, calls) {
		t.Errorf("%s got %q, want %q", h.name, h.calls, calls)
	}
}

func expectAnswer(t *testing.T, c *handlertest.Conn, ppid uint32, want string) {
	t.Helper()
	c.Send(0, ppid, []byte("?"))
	if got := string(c.Receive().Data); got != want {
		t.Errorf("PPID %d was answered by %s, want %s", ppid, got, want)
	}
}

func TestMuxChoosesAndForwards(t *testing.T) {
	a, b, unused := newNamed("a"), newNamed("b"), newNamed("unused")
	mux := handler.NewMux(map[uint32]handler.Handler{0: a, 3: a, 5: unused}, b)
	c := handlertest.Pair(t, mux)
	expectAnswer(t, c, 3, "a")
	expectAnswer(t, c, 4, "b")
	expectAnswer(t, c, 0, "a")

	text, err := mux.(handler.Commander).Command("b", nil)
	_, unknown := mux.(handler.Commander).Command("c", nil)
	if text != "here" || err != nil || !errors.Is(unknown, errors.ErrUnsupported) {
		t.Errorf("commands: %q, %v, %v", text, err, unknown)
	}
	if tables, metrics := len(mux.(handler.Reporter).Report()), testutil.CollectAndCount(mux.(prometheus.Collector)); tables != 3 || metrics != 3 {
		t.Errorf("%d tables, %d metrics", tables, metrics)
	}
	c.Abort("")
	c.Network().Close()
	a.expect(t, "start", "open", "down", "close", "stop")
	b.expect(t, "start", "open", "down", "close", "stop")
	unused.expect(t, "start", "stop")
}

func TestMuxAbortsOnAPPIDWithNoHandler(t *testing.T) {
	c := handlertest.Pair(t, handler.NewMux(map[uint32]handler.Handler{3: echo.New()}, nil))
	c.Send(0, 46, []byte("?"))
	if e := awaitDown(c); !strings.Contains(string(e.Detail), "PPID 46") {
		t.Errorf("ended with %q", e.Detail)
	}
}

func TestMuxDialsAndTakesOver(t *testing.T) {
	if _, ok := handler.NewMux(map[uint32]handler.Handler{1: echo.New()}, shouter{}).(handler.Portable); ok {
		t.Error("portable with a handler that is not")
	}
	a, b := newNamed("a"), newNamed("b")
	h := swaptest.New(handler.NewMux(map[uint32]handler.Handler{1: a, 2: b}, nil))
	n := handlertest.New(t)
	gw := n.Endpoint(handlertest.Config{Listen: map[uint16]handler.Handler{2905: h}})
	peer := n.Peer(handlertest.PeerConfig{Listen: []uint16{7}})
	incoming := peer.Dial(gw, 2905)
	expectAnswer(t, incoming, 1, "a")
	if _, err := b.host.Dial(handler.Dial{Remote: []netip.Addr{peer.Addr()}, Port: 7}); err != nil {
		t.Fatal(err)
	}
	dialed := peer.Accept()
	expectAnswer(t, dialed, 1, "b")

	for want, next := range map[string]handler.Handler{
		"PPID 2 no longer":        handler.NewMux(map[uint32]handler.Handler{1: newNamed("a1")}, echo.New()),
		"PPID 2: not a successor": handler.NewMux(map[uint32]handler.Handler{1: newNamed("a1"), 2: newNamed("c")}, nil),
	} {
		if err := h.Swap(n, next, func() { t.Error("paused before refusing") }); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	a2, b2 := newNamed("a2"), newNamed("b2")
	if err := h.Swap(n, handler.NewMux(map[uint32]handler.Handler{1: a2, 2: b2}, nil), nil); err != nil {
		t.Fatal(err)
	}
	expectAnswer(t, incoming, 1, "a2")
	expectAnswer(t, incoming, 2, "b2")
	expectAnswer(t, dialed, 1, "b2")
	a2.expect(t, "start", "restore a")
	b2.expect(t, "start", "restore b", "open")
}
