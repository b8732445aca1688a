package takeover

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/discard"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/internal/shard"
)

func TestTakeOversInARowLoseNothing(t *testing.T) {
	p := run(t, 2, policy(echo.New()))
	l := startLoad(t, p, 7, 4)
	for range 10 {
		l.flows(4)
		p = p.replace(t, policy(echo.New()))
	}
	l.flows(4)
}

func failAt(t *testing.T, step string, fail func() error) {
	AtStep = func(at string) error {
		if at == step {
			return fail()
		}
		return nil
	}
	t.Cleanup(func() { AtStep = func(string) error { return nil } })
}

func TestOldProcessCarriesOnAfterAFailureAtAnyStep(t *testing.T) {
	old := run(t, 2, policy(echo.New()))
	l := startLoad(t, old, 7, 2)
	for _, step := range Steps {
		for _, how := range []string{"fails", "dies", "hangs"} {
			if how == "hangs" && step == "connected" { // the admin socket has its own limit for that
				continue
			}
			t.Run(step+"/"+how, func(t *testing.T) {
				pair, patience := socketPair(t), patient
				if paused := slices.Index(Steps, step) >= slices.Index(Steps, "ready"); how == "hangs" && paused {
					patience.Pause = 200 * time.Millisecond
				} else if how == "hangs" {
					patience.SetUp = 200 * time.Millisecond
				}
				gave := old.give(t.Context(), pair[0], patience)
				var verdict error
				failAt(t, step, func() error {
					switch how {
					case "fails":
						return errors.New("on purpose")
					case "dies":
						pair[1].Close()
					}
					// The new one wakes, too late, and tries to go on.
					verdict = <-gave
					return nil
				})
				if _, err := take(t, pair[1], shard.Config{Policy: policy(echo.New())}); err == nil {
					t.Fatal("both processes think that they are the gateway")
				}
				if verdict == nil {
					verdict = <-gave
				}
				if verdict == nil || how == "hangs" && !strings.Contains(verdict.Error(), "did not") {
					t.Fatalf("the old process says %v", verdict)
				}
			})
			l.flows(2)
		}
	}
	old.replace(t, policy(echo.New()))
	l.flows(2)
}

func TestSignalCallsItOff(t *testing.T) {
	old := run(t, 1, policy(echo.New()))
	l := startLoad(t, old, 7, 1)
	ctx, cancel := context.WithCancel(t.Context())
	pair := socketPair(t)
	gave := old.give(ctx, pair[0], patient)
	failAt(t, "restored", func() error {
		if cancel(); !errors.Is(<-gave, context.Canceled) {
			t.Error("Give did not end with its context")
		}
		return nil
	})
	if _, err := take(t, pair[1], shard.Config{Policy: policy(echo.New())}); err == nil {
		t.Fatal("the take-over went through")
	}
	l.flows(1)
}

// fussy is a portable handler with a fault at one step.
type fussy struct {
	*echo.Handler
	fault string
}

func (h *fussy) at(step string) error {
	switch h.fault {
	case "panic in " + step:
		panic(h.fault)
	case step:
		return errors.New("no " + step)
	}
	return nil
}

func (h *fussy) Terms() ([]byte, error)                { return []byte{1}, h.at("terms") }
func (h *fussy) Accept([]byte) error                   { return h.at("accept") }
func (h *fussy) Drain(context.Context) (func(), error) { return nil, h.at("drain") }
func (h *fussy) Save() ([]byte, error)                 { return nil, h.at("save") }

func (h *fussy) Restore(state []byte, open []handler.Association) ([]handler.Session, error) {
	if h.fault == "sessions" {
		return nil, nil
	}
	sessions, _ := h.Handler.Restore(state, open)
	return sessions, h.at("restore")
}

func TestBothProcessesSayWhyItWasRefused(t *testing.T) {
	fine := func() shard.Policy { return policy(&fussy{Handler: echo.New()}) }
	with := func(fault string) shard.Policy { return policy(&fussy{echo.New(), fault}) }
	for _, c := range []struct {
		old    shard.Policy
		next   shard.Config
		want   string
		paused bool
	}{
		{with("terms"), shard.Config{Policy: fine()}, "no terms", false},
		{with("drain"), shard.Config{Policy: fine()}, "no drain", false},
		{with("save"), shard.Config{Policy: fine()}, "no save", false},
		{with("panic in save"), shard.Config{Policy: fine()}, "panicked", false},
		{fine(), shard.Config{Policy: with("accept")}, "no accept", false},
		{fine(), shard.Config{Policy: with("restore")}, "no restore", true},
		{fine(), shard.Config{Policy: with("sessions")}, "a session for each", true},
		{fine(), shard.Config{Policy: policy(discard.New())}, "listener on port 7", false},
		{fine(), shard.Config{Policy: fine(), Checksum: shard.Adler32}, "checksum", false},
	} {
		t.Run(c.want, func(t *testing.T) {
			old := run(t, 1, c.old)
			l, pair, received := startLoad(t, old, 7, 1), socketPair(t), false
			failAt(t, "received", func() error { received = true; return nil })
			gave := old.give(t.Context(), pair[0], patient)
			_, err := take(t, pair[1], c.next)
			for _, err := range []error{err, <-gave} {
				if err == nil || !strings.Contains(err.Error(), c.want) || received != c.paused {
					t.Errorf("got %v, state received %v", err, received)
				}
			}
			l.flows(1)
		})
	}
}

func TestHandlerThatHasNotOptedInIsShutDown(t *testing.T) {
	old := run(t, 1, policy(echo.New(), newPlain()))
	kept, dropped := startLoad(t, old, 7, 1), startLoad(t, old, 8, 1)
	old.replace(t, policy(echo.New(), newPlain()))
	kept.flows(1)
	lab.Wait(t, "a new association", func() bool { return dropped.opened.Load() == 2 })
	if lines := old.logs.FilterMessageSnippet("does not support take-over").Len(); !dropped.graceful.Load() || lines != 1 {
		t.Errorf("graceful %v, %d lines of log", dropped.graceful.Load(), lines)
	}
}

func TestDialedAssociationIsAdoptedAndDialedAgain(t *testing.T) {
	l := &load{t: t}
	far := run(t, 1, policy(l))
	dialing := func() shard.Policy {
		p := policy()
		p.Peers = []shard.Peer{{
			Name: "far", Addrs: []netip.Addr{loopback}, Port: 7, UDPPort: far.Link.Info().UDPPort, Connect: true, Handler: echo.New(),
		}}
		return p
	}
	p := run(t, 2, dialing())
	for range 3 {
		l.flows(1)
		p = p.replace(t, dialing())
	}
	l.flows(1)
	if err := far.Group.Visit(t.Context(), func(e shard.Entry) bool { e.Association.Abort(""); return true }); err != nil {
		t.Fatal(err)
	}
	lab.Wait(t, "the next dial", func() bool { return l.opened.Load() == 2 })
}
