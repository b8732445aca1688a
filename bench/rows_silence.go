package main

import (
	"os"
	"slices"
	"time"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/internal/lab"
)

// settle is how long traffic runs before a disturbance, and after it.
const settle = 300 * time.Millisecond

func silence(seconds float64) []contest.Reading {
	return []contest.Reading{{Unit: contest.Seconds, Value: seconds}}
}

// untilInterrupted is work that the row ends itself.
func untilInterrupted(window int) work { return work{120, window, warmup, time.Hour} }

// cutPrimary makes the first link go dark while both its ends stay up. It returns
// once the traffic has run on the second link for a while.
func (r *rig) cutPrimary() {
	// sent returns the packets that the quieter end has sent on a link.
	sent := func(link string) uint64 {
		return min(r.middle.Link("server"+link).Attrs().Statistics.RxPackets, r.middle.Link("client"+link).Attrs().Statistics.RxPackets)
	}
	const flowing = 1000
	time.Sleep(settle)
	lab.Wait(r, "traffic on the first link", func() bool { return sent("1") > flowing })
	before := sent("2")
	r.check("cut", r.middle.Netlink.LinkSetNoMaster(r.middle.Link("server1")))
	lab.Wait(r, "traffic on the second link", func() bool { return sent("2") > before+flowing })
	time.Sleep(settle)
}

func (s *suite) failoverRow() contest.Row {
	const mixed, own = "Linkset with usrsctp, signaling timers", "Linkset with itself, RTO.Min 20 ms"
	return contest.Row{
		Name: "failover", Work: "longest silence when the primary path goes dark, 64 in flight",
		Contestants: []contest.Contestant{
			s.contestant(mixed, bridged, func(r *rig) []contest.Reading {
				r.need("raw")
				peer := r.client.StartPeer(lab.PeerOptions{
					Port: 7, Bind: []string{lab.Peer4, client2}, Timers: lab.Signaling(), Sizes: []int{120}, Window: 64, Alone: true,
				})
				// The gateway dials, because usrsctp may send its INIT from either address.
				r.echoGateway("afxdp", "--iface=eth2", "--profile=signaling",
					r.config("peers: [{name: usrsctp, addresses: ["+lab.Peer4+", "+client2+"], port: 7, connect: true, handler: echo}]\n"))
				peer.Expect("event path " + server2 + " up")
				r.cutPrimary()
				peer.Stop()
				return silence(peer.Finish().Silence)
			}),
			s.contestant(own, bridged, func(r *rig) []contest.Reading {
				r.echoGateway("afxdp", "--iface=eth2", "--allow=192.0.2.0/24", "--allow=198.51.100.0/24",
					r.config("profile: signaling\nsctp: {rto-min: 20ms}\n"))
				generator := r.load("afxdp", untilInterrupted(64), "--iface=eth1,eth2", "--peer="+echoPort+","+server2+":7",
					"--profile=signaling", "--rto-min=20ms")
				generator.Expect("^measuring")
				r.cutPrimary()
				generator.Signal(os.Interrupt)
				return silence(r.result(generator).Silence)
			}),
		},
		Figures: []contest.Figure{
			{Name: "silence with usrsctp", Of: mixed, Target: 0.3, AtMost: true},
			{Name: "silence with RTO.Min 20 ms", Of: own, Target: 0.05, AtMost: true},
		},
	}
}

func (s *suite) takeoverRow() contest.Row {
	const few, many = "Linkset, 1,000 associations", "Linkset, 100,000 associations"
	takeover := func(name string, associations int) contest.Contestant {
		return s.contestant(name, direct, func(r *rig) []contest.Reading {
			old := r.gateway("afxdp", crowdGateway()...)
			generator := r.crowd(untilInterrupted(1000), associations)
			generator.Expect("^measuring")
			time.Sleep(settle)
			own := []string{"--takeover", "--admin", old.Admin, "--metrics", "127.0.0.1:0", "--log-format", "json"}
			r.server.Start(lab.GatewayBinary(r), slices.Concat(own, gatewayArgs("afxdp", crowdGateway()...))...).Expect(`"msg":"ready"`)
			old.Succeed()
			paused, err := time.ParseDuration(old.Expect(`"paused":"([^"]+)"`)[1])
			r.check("the pause in the log", err)
			time.Sleep(settle)
			generator.Signal(os.Interrupt)
			return append(silence(r.result(generator).Silence), contest.Reading{Quantity: "pause", Unit: contest.Seconds, Value: paused.Seconds()})
		})
	}
	return contest.Row{
		Name: "takeover", Work: "longest silence in a take-over: 120 B echo on each association in turn, 1,000 in flight", MostRuns: 3,
		Contestants: []contest.Contestant{takeover(few, 1000), takeover(many, 100_000)},
		Figures: []contest.Figure{
			{Name: "silence with 1,000 associations", Of: few, Target: 0.05, AtMost: true},
			{Name: "silence with 100,000", Of: many},
		},
	}
}
