package main

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/internal/lab"
)

// natsSubject is where plain clients reach the worker that also serves the bridge.
const natsSubject = "linkset.rx.plain"

func (s *suite) natsRow() contest.Row {
	w := s.work(120, 512)
	withWorker := func(name string, run func(*rig) load.Result) contest.Contestant {
		return s.rated(name, direct, func(r *rig) load.Result {
			r.server.Start(lab.NeedProgram(r, "nats-server", "nats-server"), "--addr", "127.0.0.1").Expect("Server is ready")
			r.server.Start(r.self(), "nats", "--role=worker").Expect("^ready")
			return run(r)
		})
	}
	plain := func(role string) func(*rig) load.Result {
		return func(r *rig) load.Result {
			return r.result(r.server.Start(r.self(), append([]string{"nats", "--role=" + role}, w.args()...)...))
		}
	}
	return contest.Row{
		Name: "nats", Work: "120 B to a NATS worker and back, 512 in flight",
		Contestants: []contest.Contestant{
			withWorker("Linkset afxdp", func(r *rig) load.Result {
				r.gateway("afxdp", "--listen", "7=nats", "--nats", nats.DefaultURL)
				return r.result(r.load("afxdp", w))
			}),
			withWorker("nats.go Request", plain("request")),
			withWorker("nats.go pipelined", plain("pipeline")),
		},
		Figures: []contest.Figure{
			{Name: "bridge over request and reply", Of: "Linkset afxdp", Over: []string{"nats.go Request"}, Target: 0.7},
			{Name: "bridge over a pipelined client", Of: "Linkset afxdp", Over: []string{"nats.go pipelined"}},
		},
	}
}

// natsCommand is a worker that echoes, or one of two plain clients, on the server
// at the default port of loopback.
func natsCommand(args []string) error {
	var w work
	flags := w.partFlags("nats")
	role := flags.String("role", "worker", "worker, request or pipeline")
	if err := parse(flags, args); err != nil {
		return err
	}
	conn, err := nats.Connect(nats.DefaultURL)
	if err != nil {
		return err
	}
	defer conn.Close()
	c := &natsClient{conn: conn, work: w, pattern: make([]byte, natsPeriod+w.size)}
	_, _ = rand.Read(c.pattern) // it does not fail
	switch *role {
	case "request":
		return printResult(c.measure(w.window, c.request))
	case "pipeline":
		return printResult(c.measure(1, c.pipeline))
	}
	// A reply that cannot be sent is missed by the generator.
	if _, err := conn.Subscribe("linkset.rx.>", func(m *nats.Msg) { _ = m.Respond(m.Data) }); err != nil {
		return err
	}
	if err := conn.Flush(); err != nil {
		return err
	}
	fmt.Println("ready")
	select {}
}

// natsPeriod is the number of different messages.
const natsPeriod = 8191

var errWrongReply = errors.New("a reply is damaged or out of order")

type natsClient struct {
	work
	conn     *nats.Conn
	pattern  []byte
	replies  atomic.Uint64
	draining atomic.Bool
}

func (c *natsClient) message(n int) []byte { return c.pattern[n%natsPeriod:][:c.size] }

func (c *natsClient) measure(goroutines int, loop func(first int) error) (r load.Result, err error) {
	var running sync.WaitGroup
	errs := make([]error, goroutines)
	for i := range errs {
		running.Go(func() { errs[i] = loop(i) })
	}
	time.Sleep(c.warmup)
	start, before := time.Now(), c.replies.Load()
	time.Sleep(c.duration)
	r.Messages, r.Seconds = c.replies.Load()-before, time.Since(start).Seconds()
	c.draining.Store(true)
	running.Wait()
	return r, errors.Join(errs...)
}

// request keeps one request in flight.
func (c *natsClient) request(first int) error {
	for n := first; !c.draining.Load(); n++ {
		reply, err := c.conn.Request(natsSubject, c.message(n), lab.Patience)
		if err != nil {
			return err
		}
		if !bytes.Equal(reply.Data, c.message(n)) {
			return errWrongReply
		}
		c.replies.Add(1)
	}
	return nil
}

// pipeline keeps the whole window in flight, with one subject for all replies.
func (c *natsClient) pipeline(int) error {
	const inbox = "reply"
	replies, err := c.conn.SubscribeSync(inbox)
	for sent, received := 0, 0; err == nil; received++ {
		for ; err == nil && sent-received < c.window && !c.draining.Load(); sent++ {
			err = c.conn.PublishRequest(natsSubject, inbox, c.message(sent))
		}
		if err != nil || received == sent {
			break
		}
		var reply *nats.Msg
		if reply, err = replies.NextMsg(lab.Patience); err == nil && !bytes.Equal(reply.Data, c.message(received)) {
			err = errWrongReply
		}
		c.replies.Add(1)
	}
	return err
}
