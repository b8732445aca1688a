package main

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
)

const (
	// maxCalls bounds the calls in progress that a feed can make us remember.
	maxCalls   = 1 << 20
	retryWrite = 100 * time.Millisecond
)

// recorder is the pooled handler. It follows calls across all associations.
type recorder struct {
	*prometheus.CounterVec
	path    string
	host    handler.Host
	leaving atomic.Bool // a new process is taking the calls over

	mu    sync.Mutex
	file  io.WriteCloser
	calls map[circuit]*call
}

func newHandler(path string) handler.Handler {
	// One lane keeps the two directions of a call in order, whatever their streams.
	return handler.NewPool(newRecorder(path), handler.PoolOptions{Lanes: 1})
}

func newRecorder(path string) *recorder {
	return &recorder{path: path, calls: map[circuit]*call{}, CounterVec: prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "cdr_events_total", Help: "Records written or lost, and messages that could not be used.",
	}, []string{"kind"})}
}

func (r *recorder) count(kind string) { r.WithLabelValues(kind).Inc() }

func (r *recorder) Start(host handler.Host) error {
	file, err := os.OpenFile(r.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	r.host, r.file = host, file
	info, err := file.Stat()
	if err == nil && info.Size() == 0 {
		_, err = file.Write(csvLine(columns))
	}
	return err
}

// Stop records the calls that are still in progress.
func (r *recorder) Stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.leaving.Load() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		for _, c := range r.calls {
			r.write(ctx, c.record(time.Time{}, ""))
		}
	}
	if err := r.file.Close(); err != nil {
		r.host.Logger().Error("cannot close the file of records", zap.Error(err))
	}
}

func csvLine(fields []string) []byte {
	var line bytes.Buffer
	_ = csv.NewWriter(&line).WriteAll([][]string{fields}) // a buffer does not fail
	return line.Bytes()
}

// write blocks for as long as the disk is slow or full. The pool then fills, the
// receive windows close, and the feed waits.
func (r *recorder) write(ctx context.Context, record []string) {
	for line := csvLine(record); ; {
		n, err := r.file.Write(line)
		if line = line[n:]; err == nil {
			r.count("written")
			return
		}
		r.host.Logger().Error("cannot write a record", zap.Error(err))
		select {
		case <-time.After(retryWrite):
		case <-ctx.Done():
			r.count("lost")
			return
		}
	}
}

// observe advances a call, and writes its record when it ends.
func (r *recorder) observe(ctx context.Context, m isup) {
	now, key := r.host.Now(), circuitOf(m.opc, m.dpc, m.cic)
	r.mu.Lock()
	defer r.mu.Unlock()
	c := r.calls[key]
	switch {
	case m.kind == iam && c == nil && len(r.calls) >= maxCalls:
		r.count("lost")
	case m.kind == iam:
		if c != nil { // we missed its end
			r.write(ctx, c.record(time.Time{}, ""))
		}
		r.calls[key] = &call{OPC: m.opc, DPC: m.dpc, CIC: m.cic, Calling: m.calling, Called: m.called, Start: now}
	case c == nil:
	case (m.kind == anm || m.kind == con) && c.Answer.IsZero():
		c.Answer = now
	case m.kind == rel || m.kind == rsc:
		r.write(ctx, c.record(now, m.cause))
		delete(r.calls, key)
	}
}

func (r *recorder) Open(_ context.Context, a *handler.PooledAssociation) handler.PooledSession {
	return &feed{r, a}
}

// Drain, Save and Restore keep the calls in progress across "cdr --takeover".
func (r *recorder) Drain(context.Context) (undo func(), err error) {
	r.leaving.Store(true)
	return func() { r.leaving.Store(false) }, nil
}

func (r *recorder) Save() ([]byte, error) {
	calls := make([]*call, 0, len(r.calls))
	for _, c := range r.calls {
		calls = append(calls, c)
	}
	return json.Marshal(calls)
}

func (r *recorder) Restore(state []byte, open []*handler.PooledAssociation) ([]handler.PooledSession, error) {
	var calls []call
	if err := json.Unmarshal(state, &calls); err != nil {
		return nil, err
	}
	// Until the shards run, the take-over may still fail, and the calls are not ours.
	r.leaving.Store(true)
	r.host.Barrier(func() { r.leaving.Store(false) })
	for _, c := range calls {
		r.calls[circuitOf(c.OPC, c.DPC, c.CIC)] = &c
	}
	sessions := make([]handler.PooledSession, len(open))
	for i, a := range open {
		sessions[i] = &feed{r, a}
	}
	return sessions, nil
}
