package main

import (
	"fmt"
	"strings"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/internal/lab"
)

// firstASPPort is the port by which the gateway knows the first ASP.
const firstASPPort = 3000

// relayConfig gives each ASP an AS, and its share of the routes.
func relayConfig(asps, routes int) string {
	var b strings.Builder
	b.WriteString("peers:\n")
	for i := range asps {
		fmt.Fprintf(&b, "  - {name: asp%d, addresses: [%s], port: %d}\n", i, lab.Peer4, firstASPPort+i)
	}
	b.WriteString("m3ua:\n  variant: itu\n  as:\n")
	for i := range asps {
		fmt.Fprintf(&b, "    - {name: as%d, peers: [asp%[1]d], routing-context: %d}\n", i, 1+i)
	}
	b.WriteString("  routes:\n")
	for i := range routes {
		fmt.Fprintf(&b, "    - {dpc: %d, via: as%d}\n", 1+i, i%asps)
	}
	return b.String()
}

// relay starts a gateway, and the generator's ASPs.
func (r *rig) relay(w work, asps, routes, shards int) (*lab.Gateway, *lab.Process) {
	g := r.gateway("afxdp", r.config(relayConfig(asps, routes)), fmt.Sprint("--shards=", shards))
	return g, r.load("afxdp", w, "--mode=m3ua", "--peer="+lab.Gateway4+":2905", "--routing-context=1",
		fmt.Sprint("--local-port=", firstASPPort), fmt.Sprint("--associations=", asps), fmt.Sprint("--routes=", routes))
}

func (s *suite) relayRow() contest.Row {
	const relay, echo, single = "Linkset relay", "Linkset echo, 100 associations", "Linkset echo, one association"
	w := s.work(load.MeanM3UASize(), 2048)
	return contest.Row{
		Name: "m3ua", Work: fmt.Sprintf("M3UA relay of ISUP and SCCP (mean %d B), 100 ASPs, 10,000 routes, 2,048 in flight", w.size),
		Contestants: []contest.Contestant{
			s.rated(relay, direct, func(r *rig) load.Result {
				_, generator := r.relay(w, 100, 10_000, 1)
				return r.result(generator)
			}),
			s.rated(echo, direct, func(r *rig) load.Result { return r.linksetEcho("afxdp", w, "--associations=100") }),
			s.rated(single, direct, func(r *rig) load.Result { return r.linksetEcho("afxdp", w) }),
		},
		Figures: []contest.Figure{
			{Name: "relay over echo on 100 associations", Of: relay, Over: []string{echo}, Target: 0.6},
			{Name: "relay over echo on one", Of: relay, Over: []string{single}, Target: 0.6},
		},
	}
}

func (s *suite) crossShardRow() contest.Row {
	w := s.work(load.MeanM3UASize(), 512)
	relay := func(name string, shards int) contest.Contestant {
		return s.rated(name, direct, func(r *rig) load.Result {
			g, generator := r.relay(w, 2, 2, shards)
			result := r.result(generator)
			if g.Metrics().Sum("linkset_sctp_passive_estabs_total", `shard="0"`) != 2/shards {
				r.Fatalf("the ASPs were not spread over the shards")
			}
			return result
		})
	}
	const same, apart = "Linkset, one shard", "Linkset, a shard each"
	return contest.Row{
		Name: "cross-shard", Work: "M3UA relay between two ASPs, 512 in flight; a shard each needs 3 cores",
		Contestants: []contest.Contestant{relay(same, 1), relay(apart, 2)},
		Figures:     []contest.Figure{{Name: "a shard each over one shard", Of: apart, Over: []string{same}}},
	}
}
