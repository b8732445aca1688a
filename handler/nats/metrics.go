package nats

import (
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/linkset-gw/linkset/handler"
)

// outcome is what became of a message.
type outcome uint8

const (
	accepted outcome = iota
	// On the way to a peer.
	dropGone
	dropFull
	dropInvalid
	dropUnreachable
	dropUnacknowledged
	dropOverrun
	// On the way to a worker.
	dropNoWorker
	dropTooLarge
	dropEvent
	outcomes
)

// outcomeNames are label values, and the answers to a worker's request.
var outcomeNames = [outcomes]string{
	"ok", "gone", "full", "invalid", "unreachable", "unacknowledged", "overrun", "no_worker", "too_large", "event",
}

type counters struct {
	published, sent, retries, connects atomic.Uint64
	drops                              [outcomes]atomic.Uint64
}

func (c *counters) count(o outcome) {
	if o != accepted {
		c.drops[o].Add(1)
	}
}

func (h *Handler) dropped(o outcome) uint64 {
	n := h.counters.drops[o].Load()
	if sub := h.server.replies.Load(); o == dropOverrun && sub != nil {
		if overrun, err := sub.Dropped(); err == nil {
			n += uint64(overrun)
		}
	}
	return n
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("linkset_nats_"+name, help, labels, nil)
}

var (
	connectedDesc = describe("connected", "Whether the bridge is connected to NATS.")
	connectsDesc  = describe("connects_total", "Connections made to NATS.")
	publishedDesc = describe("published_total", "Messages from peers that were published, or with JetStream stored.")
	sentDesc      = describe("sent_total", "Messages from workers that were queued for a peer.")
	retriesDesc   = describe("retries_total", "Batches that JetStream did not store whole at one attempt.")
	dropsDesc     = describe("drops_total", "Messages and events that the bridge lost, by reason.", "reason")
	queuedDesc    = describe("queued_bytes", "Memory in messages that wait, by where they are going.", "to")
)

// Describe implements prometheus.Collector.
func (h *Handler) Describe(ch chan<- *prometheus.Desc) { prometheus.DescribeByCollect(h, ch) }

// Collect implements prometheus.Collector.
func (h *Handler) Collect(ch chan<- prometheus.Metric) {
	counter := func(d *prometheus.Desc, v uint64, labels ...string) {
		ch <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(v), labels...)
	}
	gauge := func(d *prometheus.Desc, v int64, labels ...string) {
		ch <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(v), labels...)
	}
	var connected int64
	if h.server.up.Load() {
		connected = 1
	}
	gauge(connectedDesc, connected)
	gauge(queuedDesc, h.outbox.cost.Load(), "nats")
	gauge(queuedDesc, h.backlog.Load(), "peers")
	counter(connectsDesc, h.counters.connects.Load())
	counter(publishedDesc, h.counters.published.Load())
	counter(sentDesc, h.counters.sent.Load())
	counter(retriesDesc, h.counters.retries.Load())
	for o := accepted + 1; o < outcomes; o++ {
		counter(dropsDesc, h.dropped(o), outcomeNames[o])
	}
}

// Report implements [handler.Reporter].
func (h *Handler) Report() []handler.Table {
	state, mode, problem := "away", "plain", ""
	if h.server.up.Load() {
		state = "connected"
	}
	if h.cfg.JetStream {
		mode = "jetstream"
	}
	if p := h.server.problem.Load(); p != nil {
		problem = *p
	}
	var dropped uint64
	for o := range outcomes {
		dropped += h.dropped(o)
	}
	number := func(n uint64) string { return strconv.FormatUint(n, 10) }
	return []handler.Table{{
		Name:    "nats",
		Columns: []string{"gateway", "servers", "state", "mode", "published", "sent", "queued", "dropped", "problem"},
		Rows: [][]string{{
			h.cfg.Gateway, strings.Join(h.cfg.servers, ","), state, mode,
			number(h.counters.published.Load()), number(h.counters.sent.Load()),
			number(uint64(h.outbox.length.Load())), number(dropped), problem,
		}},
	}}
}
