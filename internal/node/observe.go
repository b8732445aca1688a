package node

import (
	"context"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	dto "github.com/prometheus/client_model/go"
	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/metrics"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/internal/version"
)

// gatherer follows the registry through reloads.
type gatherer struct{ node *Node }

func (g gatherer) Gather() ([]*dto.MetricFamily, error) {
	return g.node.current.Load().registry.Gather()
}

// newRegistry holds the metrics of the process, the node and its handlers.
// Handlers that have the same metrics are told apart by a label.
func (n *Node) newRegistry(a *applied) *prometheus.Registry {
	if a.Metrics == "" {
		return nil
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.NewCollector(n.scrape), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	for _, h := range a.all {
		c, ok := h.(prometheus.Collector)
		if !ok {
			continue
		}
		var into prometheus.Registerer = registry
		if slices.ContainsFunc(a.all, func(other handler.Handler) bool { return other != h && clash(c, other) }) {
			into = prometheus.WrapRegistererWith(prometheus.Labels{"handler": a.names[h]}, registry)
		}
		if err := into.Register(c); err != nil {
			n.log.Error("leaving out a handler's metrics", zap.String("handler", a.names[h]), zap.Error(err))
		}
	}
	return registry
}

func clash(c prometheus.Collector, h handler.Handler) bool {
	other, ok := h.(prometheus.Collector)
	trial := prometheus.NewRegistry()
	return ok && trial.Register(c) == nil && trial.Register(other) != nil
}

// snapshot gathers the counters. It has no shards if stats is empty.
func (n *Node) snapshot(stats []shard.Stats) *metrics.Snapshot {
	s := &metrics.Snapshot{
		Version: version.String(), Info: n.info(), Link: n.link.Counters(), Interfaces: map[string]bool{},
		Reloads: n.reloads.applied.Load(), FailedReloads: n.reloads.refused.Load(), LastReloadFailed: n.reloads.lastRefused.Load(),
		SuppressedLogs: n.limiter.Suppressed(), Panics: n.group.Panics(),
	}
	for _, iface := range n.monitor.Snapshot().Interfaces {
		s.Interfaces[iface.Name] = iface.Up
	}
	for _, st := range stats {
		s.Shards = append(s.Shards, metrics.Shard(st))
	}
	s.FreeFrames, s.Frames = backend.Frames(n.link)
	s.Captures, s.LostCaptured = n.captures.totals()
	return s
}

func (n *Node) scrape() *metrics.Snapshot {
	stats, err := n.stats(context.Background())
	s := n.snapshot(stats)
	a := n.current.Load()
	if err != nil || len(a.Peers) == 0 {
		return s
	}
	peers, byName := make([]metrics.Peer, len(a.Peers)), map[string]*metrics.Peer{}
	for i, p := range a.Peers {
		peers[i] = metrics.NewPeer(p.Name, p.Addrs)
		byName[p.Name] = &peers[i]
	}
	ctx, cancel := context.WithTimeout(context.Background(), answerTimeout)
	defer cancel()
	if n.visit(ctx, true, func(e *shard.Entry) {
		if p := byName[e.Peer]; p != nil {
			p.Add(&e.Status)
		}
	}) == nil {
		s.Peers = peers
	}
	return s
}
