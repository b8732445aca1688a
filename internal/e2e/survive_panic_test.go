package e2e_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/lab"
)

// A peer's own port chooses the call in which its session panics.
const (
	panicInOpen = 6001 + iota
	panicInMessage
	panicInEvent
	panicInClose
)

// panicky is an echo, and its session.
type panicky struct{ handler.Association }

func (p panicky) at(call uint16) {
	if p.Info().RemotePort == call {
		panic(fmt.Sprint("planted for port ", call))
	}
}

func (p panicky) echo(m *handler.Message) {
	p.at(panicInMessage)
	if err := p.Send(m); err != nil {
		p.Abort(err.Error())
	}
}

// Down is the one event that each session sees exactly once.
func (p panicky) event(e *handler.Event) {
	if e.Kind == handler.Down {
		p.at(panicInEvent)
	}
}

func (panicky) Open(_ handler.Context, a handler.Association) handler.Session {
	panicky{a}.at(panicInOpen)
	return panicky{a}
}

func (p panicky) Message(_ handler.Context, m *handler.Message) handler.Verdict {
	p.echo(m)
	return handler.Taken
}

func (p panicky) Event(_ handler.Context, e *handler.Event) { p.event(e) }
func (p panicky) Close(handler.Context)                     { p.at(panicInClose) }

type pooledPanicky struct{ panicky }

func (pooledPanicky) Open(_ context.Context, a *handler.PooledAssociation) handler.PooledSession {
	panicky{a}.at(panicInOpen)
	return pooledPanicky{panicky{a}}
}

func (p pooledPanicky) Message(_ context.Context, m *handler.Message) { p.echo(m) }
func (p pooledPanicky) Event(_ context.Context, e *handler.Event)     { p.event(e) }
func (p pooledPanicky) Close(context.Context)                         { p.at(panicInClose) }

// There is one shard, so the bystander shares it with every panic.
func TestSurvivesHandlerPanic(t *testing.T) {
	inParallel(t, []string{"inline", "pooled"}, func(t *testing.T, kind string) {
		near := lab.Isolate(t)
		if near == nil {
			return
		}
		far := lab.NewHost(t, "peer")
		lab.Connect(lab.End{Host: near, Name: "eth1", Addrs: []string{lab.Gateway4 + "/24"}},
			lab.End{Host: far, Name: "eth1", Addrs: []string{lab.Peer4 + "/24"}}, lab.Wire{})
		var h handler.Handler = panicky{}
		if kind == "pooled" {
			h = handler.NewPool(pooledPanicky{}, handler.PoolOptions{})
		}
		core, logs := observer.New(zap.ErrorLevel)
		g, err := linkset.New(linkset.Config{
			Interfaces: []string{"eth1"}, IO: linkset.AFXDP, Shards: 1, Metrics: panicMetrics, Logger: zap.New(core),
			Listeners: []linkset.Listener{{Port: echoPort, Handler: h}},
		})
		if err != nil {
			t.Fatal(err)
		}
		defer g.Close()
		go func() { _ = g.Run(t.Context()) }() // the bystander notices if it ends
		bystander := far.StartPeer(trickle(lab.Gateway4, 120))

		for port := panicInOpen; port <= panicInClose; port++ {
			bystander.Advance(20)
			o := burst(lab.Gateway4, 5)
			o.LocalPort = port
			victim := far.StartPeer(o)
			if code := victim.Wait(); port <= panicInMessage && code == 0 {
				t.Errorf("port %d: the association outlived its session", port)
			}
			lab.Wait(t, fmt.Sprint("the log to show the panic of port ", port, " and where it was"), func() bool {
				return logs.Filter(func(e observer.LoggedEntry) bool {
					text := fmt.Sprint(e.ContextMap(), e.Stack)
					return strings.Contains(text, fmt.Sprint("planted for port ", port)) && strings.Contains(text, "panicky.at")
				}).Len() > 0
			})
		}
		bystander.Advance(20)
		finish(bystander)
		far.StartPeer(burst(lab.Gateway4, 20)).Finish()
		panicAwaitMetrics(t, "\nlinkset_handler_panics_total 4\n", "\nlinkset_shard_associations{shard=\"0\"} 0\n")
	})
}

const panicMetrics = "127.0.0.1:9905"

func panicAwaitMetrics(t *testing.T, lines ...string) {
	t.Helper()
	for _, line := range lines {
		lab.Wait(t, "the metric "+strings.TrimSpace(line), func() bool {
			resp, err := http.Get("http://" + panicMetrics + "/metrics")
			if err != nil {
				t.Fatal(err)
			}
			defer resp.Body.Close()
			text, _ := io.ReadAll(resp.Body) // a short text does not match
			return strings.Contains(string(text), line)
		})
	}
}
