// Package metrics turns the gateway's counters into Prometheus metrics, and
// serves them beside the health probes.
//
// Shards count in their own memory. Nothing is added up until a scrape asks.
package metrics

import (
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/io/link"
)

// Snapshot is what one scrape reports.
type Snapshot struct {
	Version string
	Info    link.Info
	Link    []link.Counter
	// Shards is empty when one of them did not answer.
	Shards []Shard
	// Peers holds the configured peers, which bounds the labels.
	Peers                  []Peer
	Interfaces             map[string]bool // whether each is up
	Reloads, FailedReloads uint64
	LastReloadFailed       bool
	SuppressedLogs, Panics uint64
	// Frames counts those of AF_XDP, and FreeFrames the ones that no shard holds.
	Frames, FreeFrames int
	Captures           int
	LostCaptured       uint64
}

// Shard mirrors shard.Stats.
type Shard struct {
	Counters             assoc.Counters
	Drops                []link.Counter
	Associations, Memory int
	Busy                 time.Duration
	Handoffs             uint64
	Core                 int
}

// Peer sums up the associations with a configured peer.
type Peer struct {
	Name                  string
	Associations          int
	Unsent, Unacked, Held int
	// Paths has an entry for each configured address and for no other, because
	// a peer can list any.
	Paths map[netip.Addr]*Path
}

// Path sums up the paths to one address: the count in each state, and the worst
// figures among them.
type Path struct {
	States   [assoc.PathBarred + 1]int
	RTT, RTO time.Duration
	Cwnd     int
}

// NewPeer returns a peer with no association.
func NewPeer(name string, addrs []netip.Addr) Peer {
	p := Peer{Name: name, Paths: map[netip.Addr]*Path{}}
	for _, a := range addrs {
		p.Paths[a] = new(Path)
	}
	return p
}

// Add counts one of the peer's associations.
func (p *Peer) Add(s *assoc.Status) {
	if s.State < assoc.Established {
		return
	}
	p.Associations++
	p.Unsent, p.Unacked, p.Held = p.Unsent+s.Unsent, p.Unacked+s.Unacked, p.Held+s.Undelivered
	for _, path := range s.Paths {
		if sum := p.Paths[path.Remote]; sum != nil {
			if sum.States[path.State]++; sum.Cwnd == 0 || path.Cwnd < sum.Cwnd {
				sum.Cwnd = path.Cwnd
			}
			sum.RTT, sum.RTO = max(sum.RTT, path.SRTT), max(sum.RTO, path.RTO)
		}
	}
}

// Drop is the number of packets lost for one reason.
type Drop struct {
	Layer, Reason string
	Packets       uint64
}

// Drops lists every reason, of the link, the shards and SCTP.
func (s *Snapshot) Drops() []Drop {
	var drops []Drop
	for _, c := range s.Link {
		if c.Drop {
			drops = append(drops, Drop{"link", c.Name, c.Value})
		}
	}
	if len(s.Shards) == 0 {
		return drops
	}
	for i, c := range s.Shards[0].Drops {
		d := Drop{Layer: "shard", Reason: c.Name}
		for j := range s.Shards {
			d.Packets += s.Shards[j].Drops[i].Value
		}
		drops = append(drops, d)
	}
	for i := range len(assoc.Counters{}) {
		if c := assoc.Counter(i); c.Drop() {
			d := Drop{Layer: "sctp", Reason: c.String()}
			for j := range s.Shards {
				d.Packets += s.Shards[j].Counters[i]
			}
			drops = append(drops, d)
		}
	}
	return drops
}

type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// Collector is a prometheus.Collector over snapshots.
type Collector struct {
	snapshot func() *Snapshot
	all      []metric
	engine   map[assoc.Counter]metric

	build, io, iface, responding, drops, events     metric
	associations, memory, busy, handoffs            metric
	peer, queued, pathState, pathRTT, pathRTO, cwnd metric
	frames, freeFrames, captures, lostCaptured      metric
	reloads, reloadOK, suppressed, panics           metric
}

// NewCollector returns a collector that calls snapshot for each scrape.
func NewCollector(snapshot func() *Snapshot) *Collector {
	c := &Collector{snapshot: snapshot, engine: map[assoc.Counter]metric{}}
	c.build = c.define("build_info", "Always 1; the label is the release.", "version")
	c.io = c.define("io_info", "Always 1; the labels are the back end and the mode that the kernel granted.", "backend", "mode")
	c.iface = c.define("interface_up", "Whether a served interface is up and has a carrier.", "interface")
	c.responding = c.define("shards_responding", "Whether every shard answered this scrape.")
	c.drops = c.define("drops_total", "Packets or chunks dropped, by layer and reason.", "layer", "reason")
	c.events = c.define("link_events_total", "What the back end counts apart from drops.", "event")
	c.associations = c.define("shard_associations", "Associations on a shard, in any state.", "shard")
	c.memory = c.define("shard_memory_bytes", "Memory in the buffers of a shard's associations.", "shard")
	c.busy = c.define("shard_busy_seconds_total", "Time that a shard spent working.", "shard")
	c.handoffs = c.define("shard_handoffs_total", "Packets that a shard passed on to their owner.", "shard")
	c.peer = c.define("peer_associations", "Associations that are up with a configured peer.", "peer")
	c.queued = c.define("peer_queued", "Messages or chunks waiting on a configured peer's associations.", "peer", "queue")
	c.pathState = c.define("path_state", "Paths to a configured address that are in a state.", "peer", "remote", "state")
	c.pathRTT = c.define("path_rtt_seconds", "Smoothed round-trip time to a configured address.", "peer", "remote")
	c.pathRTO = c.define("path_rto_seconds", "Retransmission timeout toward a configured address.", "peer", "remote")
	c.cwnd = c.define("path_cwnd_bytes", "Congestion window toward a configured address.", "peer", "remote")
	c.frames = c.define("xdp_frames", "AF_XDP frames.")
	c.freeFrames = c.define("xdp_frames_free", "AF_XDP frames that are free or wait in a ring.")
	c.captures = c.define("captures", "Packet captures in progress.")
	c.lostCaptured = c.define("capture_lost_packets_total", "Packets left out of a capture whose reader was slow.")
	c.panics = c.define("handler_panics_total", "Panics of handlers.")
	c.reloads = c.define("config_reloads_total", "Reloads, by result.", "result")
	c.reloadOK = c.define("config_last_reload_successful", "Whether the last reload, if any, was applied.")
	c.suppressed = c.define("log_suppressed_total", "Log entries left out by the rate limit.")
	for i := range len(assoc.Counters{}) {
		if counter := assoc.Counter(i); !counter.Drop() {
			help := "SCTP counter: " + strings.ReplaceAll(counter.String(), "_", " ") + "."
			c.engine[counter] = c.define("sctp_"+counter.String()+"_total", help, "shard")
		}
	}
	return c
}

func (c *Collector) define(name, help string, labels ...string) metric {
	m := metric{prometheus.NewDesc("linkset_"+name, help, labels, nil), prometheus.GaugeValue}
	if strings.HasSuffix(name, "_total") {
		m.kind = prometheus.CounterValue
	}
	c.all = append(c.all, m)
	return m
}

// Describe implements prometheus.Collector.
func (c *Collector) Describe(out chan<- *prometheus.Desc) {
	for _, m := range c.all {
		out <- m.desc
	}
}

type sink chan<- prometheus.Metric

func (out sink) put(m metric, value float64, labels ...string) {
	for i := range labels {
		labels[i] = strings.ToValidUTF8(labels[i], "?") // the kernel allows any bytes in an interface's name
	}
	out <- prometheus.MustNewConstMetric(m.desc, m.kind, value, labels...)
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// Collect implements prometheus.Collector.
func (c *Collector) Collect(metrics chan<- prometheus.Metric) {
	s, out := c.snapshot(), sink(metrics)
	out.put(c.build, 1, s.Version)
	out.put(c.io, 1, s.Info.Backend, s.Info.Mode)
	out.put(c.responding, truth(len(s.Shards) > 0))
	out.put(c.reloads, float64(s.Reloads), "applied")
	out.put(c.reloads, float64(s.FailedReloads), "refused")
	out.put(c.reloadOK, truth(!s.LastReloadFailed))
	out.put(c.suppressed, float64(s.SuppressedLogs))
	out.put(c.panics, float64(s.Panics))
	out.put(c.frames, float64(s.Frames))
	out.put(c.freeFrames, float64(s.FreeFrames))
	out.put(c.captures, float64(s.Captures))
	out.put(c.lostCaptured, float64(s.LostCaptured))
	for name, up := range s.Interfaces {
		out.put(c.iface, truth(up), name)
	}
	for _, d := range s.Drops() {
		out.put(c.drops, float64(d.Packets), d.Layer, d.Reason)
	}
	for _, counter := range s.Link {
		if !counter.Drop {
			out.put(c.events, float64(counter.Value), counter.Name)
		}
	}
	for i := range s.Shards {
		shard, label := &s.Shards[i], strconv.Itoa(i)
		out.put(c.associations, float64(shard.Associations), label)
		out.put(c.memory, float64(shard.Memory), label)
		out.put(c.busy, shard.Busy.Seconds(), label)
		out.put(c.handoffs, float64(shard.Handoffs), label)
		for counter, m := range c.engine {
			out.put(m, float64(shard.Counters[counter]), label)
		}
	}
	for _, p := range s.Peers {
		c.collectPeer(out, p)
	}
}

func (c *Collector) collectPeer(out sink, p Peer) {
	out.put(c.peer, float64(p.Associations), p.Name)
	out.put(c.queued, float64(p.Unsent), p.Name, "unsent")
	out.put(c.queued, float64(p.Unacked), p.Name, "unacked")
	out.put(c.queued, float64(p.Held), p.Name, "held")
	for addr, path := range p.Paths {
		remote := addr.String()
		for state, n := range path.States {
			out.put(c.pathState, float64(n), p.Name, remote, assoc.PathState(state).String())
		}
		if path.RTO > 0 {
			out.put(c.pathRTT, path.RTT.Seconds(), p.Name, remote)
			out.put(c.pathRTO, path.RTO.Seconds(), p.Name, remote)
			out.put(c.cwnd, float64(path.Cwnd), p.Name, remote)
		}
	}
}
