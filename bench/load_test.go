package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/handler/m3ua"
)

// runLoad runs "bench load" on loopback against a handler, until ctx ends or the
// flags end it.
func runLoad(ctx context.Context, t *testing.T, h handler.Handler, args ...string) (load.Result, error) {
	t.Helper()
	gw, err := linkset.New(linkset.Config{
		IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1, Listeners: []linkset.Listener{{Port: 7, Handler: h}},
	})
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	defer running.Wait()
	defer gw.Close()
	running.Go(func() { _ = gw.Run(context.Background()) }) // a failure shows in the result
	p, err := parseLoad(append([]string{
		"--io=udp", "--peer=127.0.0.1:7", fmt.Sprint("--peer-udp-port=", gw.UDPPort()), "--warmup=0", "--window=16", "--timeout=1m",
	}, args...))
	if err != nil {
		return load.Result{}, err
	}
	return p.run(ctx)
}

// watched passes each message to a function on its way to a handler.
type watched struct {
	handler.Handler
	// message gets the count of the calls before it, and the handler's own method.
	message func(n int, m *handler.Message, pass func())
	n       int
}

func (w *watched) Start(h handler.Host) error {
	if s, ok := w.Handler.(handler.Starter); ok {
		return s.Start(h)
	}
	return nil
}

func (w *watched) Open(c handler.Context, a handler.Association) handler.Session {
	return watchedSession{w.Handler.Open(c, a), w}
}

type watchedSession struct {
	handler.Session
	w *watched
}

func (s watchedSession) Message(c handler.Context, m *handler.Message) (v handler.Verdict) {
	s.w.message(s.w.n, m, func() { v = s.Session.Message(c, m) })
	s.w.n++
	return v
}

func newRelay(t *testing.T) handler.Handler {
	t.Helper()
	h, err := m3ua.New(m3ua.DefaultConfig())
	if err != nil {
		t.Fatal(err)
	}
	return h
}

func TestLoadCountsWhatArrives(t *testing.T) {
	for _, args := range []string{
		"--size=1,120,3000 --streams=5 --associations=3", "--rate=20000", "--mode=m3ua --associations=3",
	} {
		t.Run(args, func(t *testing.T) {
			const enough = 500
			ctx, stop := context.WithCancel(t.Context())
			server := &watched{Handler: echo.New(), message: func(n int, _ *handler.Message, pass func()) {
				if pass(); n == enough {
					stop()
				}
			}}
			if strings.Contains(args, "m3ua") {
				server.Handler = newRelay(t)
			}
			r, err := runLoad(ctx, t, server, append(strings.Fields(args), "--duration=1m")...)
			if err != nil || server.n <= enough || int(r.Messages) > server.n || r.Seconds <= 0 {
				t.Fatalf("%+v, %v; the server saw %d", r, err, server.n)
			}
			if paced := strings.Contains(args, "rate"); paced != (r.Latency != nil) {
				t.Errorf("latency %+v", r.Latency)
			}
		})
	}
}

func TestLoadFailsOnAnyFault(t *testing.T) {
	var held []byte
	for name, fault := range map[string]func(m *handler.Message, pass func(), first bool){
		"lost": func(_ *handler.Message, pass func(), first bool) {
			if !first {
				pass()
			}
		},
		"repeated": func(_ *handler.Message, pass func(), _ bool) { pass(); pass() },
		"damaged":  func(m *handler.Message, pass func(), _ bool) { m.Data[len(m.Data)-4] ^= 1; pass() },
		"swapped": func(m *handler.Message, pass func(), first bool) {
			if first {
				held = slices.Clone(m.Data)
				return
			}
			pass()
			m.Data = held
			pass()
		},
	} {
		for mode, h := range map[string]handler.Handler{"echo": echo.New(), "m3ua": newRelay(t)} {
			t.Run(mode+" "+name, func(t *testing.T) {
				// The fault hits messages 100 and 102, which are of one flow if there are two.
				server := &watched{Handler: h, message: func(n int, m *handler.Message, pass func()) {
					if n == 100 || n == 102 {
						fault(m, pass, n == 100)
					} else {
						pass()
					}
				}}
				_, err := runLoad(t.Context(), t, server, "--duration=1m", "--mode="+mode)
				if err == nil || !strings.Contains(err.Error(), "out of order") && !strings.Contains(err.Error(), " more ") {
					t.Errorf("got %v", err)
				}
			})
		}
	}
}

func TestLoadFailsIfTheLastMessagesNeverReturn(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	server := &watched{Handler: echo.New(), message: func(int, *handler.Message, func()) { stop() }}
	_, err := runLoad(ctx, t, server, "--duration=1m", "--timeout=2s")
	if err == nil || !strings.Contains(err.Error(), "lost") {
		t.Errorf("got %v", err)
	}
}

// disowning answers each DATA with a DUNA for point code 2.
type disowning struct{ *watched }

func (d disowning) Open(c handler.Context, a handler.Association) handler.Session {
	return watchedSession{d.Handler.Open(c, a), &watched{message: func(_ int, m *handler.Message, pass func()) {
		if m.Stream == 0 {
			pass()
			return
		}
		// An error shows as the wrong failure of the run.
		_ = a.Send(&handler.Message{PPID: 3, Data: []byte{1, 0, 2, 1, 0, 0, 0, 16, 0, 0x12, 0, 8, 0, 0, 0, 2}})
	}}}
}

func TestLoadNamesAnUnreachableDestination(t *testing.T) {
	_, err := runLoad(t.Context(), t, disowning{&watched{Handler: newRelay(t)}}, "--mode=m3ua", "--duration=1m")
	if err == nil || !strings.Contains(err.Error(), "point code 2 is unreachable") {
		t.Errorf("got %v", err)
	}
}

// opened counts associations.
type opened struct {
	handler.Handler
	each func()
}

func (o *opened) Open(c handler.Context, a handler.Association) handler.Session {
	o.each()
	return o.Handler.Open(c, a)
}

func TestLoadSetsUpAssociations(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	n := 0
	r, err := runLoad(ctx, t, &opened{echo.New(), func() {
		if n++; n == 100 {
			stop()
		}
	}}, "--mode=setup", "--duration=1m")
	if err != nil || n < 100 || int(r.Messages) >= n {
		t.Errorf("%+v, %v; the server saw %d", r, err, n)
	}
}

func TestLoadRefusesBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"--size=0":                            "sizes",
		"--streams=0":                         "streams",
		"--mode=flood":                        "have echo",
		"--duration=0":                        "duration",
		"--associations=-1":                   "at least 1",
		"--rate=-1":                           "rate",
		"--profile=fast":                      "have rfc",
		"--mode=m3ua --associations=1":        "needs 2",
		"--mode=m3ua --routes=4":              "routing context",
		"--local-port=65535 --associations=2": "beyond 65535",
		"--peer=127.0.0.1:7,127.0.0.2:8":      "same port",
		"stray":                               "only flags",
	} {
		if _, err := runLoad(t.Context(), t, echo.New(), strings.Fields(args)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

func TestEachShardHasItsOwnMirror(t *testing.T) {
	for length := 10 * time.Millisecond; ; length *= 2 {
		r, err := fromMemory(2, work{size: 120, window: 64, duration: length})
		if err != nil || length > time.Minute {
			t.Fatalf("%+v, %v", r, err)
		}
		if r.Messages > 0 {
			return
		}
	}
}
