package main

import (
	"fmt"
	"hash/crc32"
	"os/exec"
	"runtime"
	"time"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/link"
)

// The names of series that several figures use.
const (
	afxdpSeries   = "Linkset afxdp"
	bareSeries    = "bare afxdp"
	usrsctpSeries = "usrsctp"
	noDelaySeries = "usrsctp, no delay"
)

func (s *suite) rows() []contest.Row {
	return []contest.Row{
		s.echoRow(), s.largeRow(), s.unbundledRow(), s.pingRow(), s.latencyRow(),
		s.relayRow(), s.crossShardRow(), s.natsRow(),
		s.crcRow(148, 3), s.crcRow(1400, 2), s.shardsRow(),
		s.setupRow(), s.crowdRow(), s.lossRow(), s.hugeRow(),
		s.failoverRow(), s.takeoverRow(), s.noTrafficRow(), s.idleRow(),
	}
}

// times is the figure of one series over the best of some others.
func times(target float64, of string, over ...string) contest.Figure {
	return contest.Figure{Name: of + " over " + over[0], Of: of, Over: over, Target: target}
}

func (s *suite) echoRow() contest.Row {
	w := s.work(120, 512)
	return contest.Row{
		Name: "echo", Work: "120 B echo, 512 in flight",
		Contestants: []contest.Contestant{
			s.linkset("afxdp", w), s.linkset("raw", w), s.linkset("udp", w),
			s.usrsctpEcho(usrsctpSeries, w, bundling), s.usrsctpEcho(noDelaySeries, w, noDelay), s.pion(w),
			s.bare("afxdp", w, fullBundle), s.bare("raw", w, fullBundle), s.bare("udp", w, fullBundle),
		},
		Figures: []contest.Figure{
			times(50, afxdpSeries, usrsctpSeries, noDelaySeries), times(25, afxdpSeries, "pion"),
			times(20, "Linkset raw", usrsctpSeries, noDelaySeries), times(20, "Linkset udp", usrsctpSeries, noDelaySeries),
			times(0, afxdpSeries, noDelaySeries), times(0, afxdpSeries, bareSeries),
			times(0, bareSeries, usrsctpSeries, noDelaySeries), times(0, "bare raw", usrsctpSeries, noDelaySeries),
		},
	}
}

func (s *suite) largeRow() contest.Row {
	w := s.work(1200, 512)
	return contest.Row{
		Name: "large", Work: "1,200 B echo, 512 in flight",
		Contestants: []contest.Contestant{s.linkset("afxdp", w), s.usrsctpEcho(usrsctpSeries, w, bundling), s.pion(w), s.bare("afxdp", w, 1)},
		Figures:     []contest.Figure{times(20, afxdpSeries, usrsctpSeries), times(0, bareSeries, usrsctpSeries)},
	}
}

func (s *suite) hugeRow() contest.Row {
	w := s.work(64<<10, 8)
	return contest.Row{
		Name: "huge", Work: "64 KiB echo, 8 in flight",
		Contestants: []contest.Contestant{s.linkset("afxdp", w), s.usrsctpEcho(usrsctpSeries, w, noDelay), s.pion(w)},
		Figures:     []contest.Figure{times(0, afxdpSeries, usrsctpSeries)},
	}
}

func (s *suite) unbundledRow() contest.Row {
	w := s.work(120, 512)
	return contest.Row{
		Name: "unbundled", Work: "one 120 B message to a packet: 512 associations, one in flight on each",
		Contestants: []contest.Contestant{
			s.rated(afxdpSeries, direct, func(r *rig) load.Result {
				g := r.echoGateway("afxdp")
				result := r.result(r.load("afxdp", w, "--associations=512"))
				m := g.Metrics()
				if messages, packets := m.Sum("linkset_sctp_in_messages_total"), m.Sum("linkset_sctp_in_packets_total"); messages > packets {
					r.Fatalf("%d messages shared %d packets", messages, packets)
				}
				return result
			}),
			s.bare("afxdp", w, 1),
		},
		Figures: []contest.Figure{times(0.6, afxdpSeries, bareSeries)},
	}
}

func (s *suite) pingRow() contest.Row {
	w := s.work(120, 1)
	return contest.Row{
		Name: "ping", Work: "120 B echo, one in flight",
		Contestants: []contest.Contestant{s.linkset("afxdp", w), s.usrsctpEcho(usrsctpSeries, w, noDelay), s.pion(w), s.bare("afxdp", w, 1)},
		Figures:     []contest.Figure{times(8, afxdpSeries, usrsctpSeries), times(0, bareSeries, usrsctpSeries)},
	}
}

func (s *suite) latencyRow() contest.Row {
	w := s.work(120, 512)
	// half measures the top rate just before each run. A shared host changes speed,
	// and half of an older rate can be more than a contestant now manages.
	half := func(top contest.Contestant, run func(r *rig, rate int) *load.Latency) contest.Contestant {
		var rate float64
		c := s.contestant(top.Name, direct, func(r *rig) []contest.Reading {
			l := run(r, int(rate/2))
			return []contest.Reading{
				{Quantity: "median", Unit: contest.Seconds, Value: l.P50},
				{Quantity: "p99", Unit: contest.Seconds, Value: l.P99},
			}
		})
		return contest.Contestant{Name: c.Name, Run: func() ([]contest.Reading, error) {
			readings, err := top.Run()
			if err != nil {
				return nil, err
			}
			rate = readings[0].Value
			return c.Run()
		}}
	}
	usrsctp := func(name, setting string) contest.Contestant {
		return half(s.usrsctpEcho(name, w, setting), func(r *rig, rate int) *load.Latency { return r.usrsctpLatency(w, rate, setting) })
	}
	medians := []string{usrsctpSeries + ": median", noDelaySeries + ": median"}
	return contest.Row{
		Name: "latency", Work: "120 B echo, open loop, each at half its own top rate",
		Contestants: []contest.Contestant{
			half(s.linkset("afxdp", w), func(r *rig, rate int) *load.Latency {
				return r.linksetEcho("afxdp", w, fmt.Sprint("--rate=", rate)).Latency
			}),
			usrsctp(usrsctpSeries, bundling), usrsctp(noDelaySeries, noDelay),
			half(s.bare("afxdp", w, fullBundle), func(r *rig, rate int) *load.Latency {
				return r.bare("afxdp", w.inPackets(fullBundle), fmt.Sprint("--rate=", rate/fullBundle)).Latency
			}),
		},
		Figures: []contest.Figure{
			{Name: "our p99 over usrsctp's median", Of: afxdpSeries + ": p99", Over: medians, Target: 1, AtMost: true},
			{Name: "our median over usrsctp's median", Of: afxdpSeries + ": median", Over: medians, AtMost: true},
			{Name: "the bare p99 over usrsctp's median", Of: bareSeries + ": p99", Over: medians, AtMost: true},
		},
	}
}

func (s *suite) lossRow() contest.Row {
	w := s.work(120, 512)
	const ours, theirs = "Linkset, signaling timers", "usrsctp, signaling timers"
	w.duration *= 2
	// Timeouts of a second and more set the rate of some, so those run for longer.
	long := w
	long.duration *= 4
	lossy := func(name string, run func(*rig) load.Result) contest.Contestant {
		return s.rated(name, bridged, func(r *rig) load.Result {
			fault := r.middle.Lose("server1", 1)
			result := run(r)
			if fault.Dropped() == 0 {
				r.Fatalf("no packet was dropped")
			}
			return result
		})
	}
	return contest.Row{
		Name: "loss", Work: "120 B echo, 512 in flight, 1% of packets lost each way", MostRuns: 3,
		Contestants: []contest.Contestant{
			lossy(afxdpSeries, func(r *rig) load.Result { return r.linksetEcho("afxdp", long) }),
			lossy(usrsctpSeries, func(r *rig) load.Result { return r.usrsctp("echo", w, bundling) }),
			lossy("pion", func(r *rig) load.Result { return r.pion(long) }),
			lossy(ours, func(r *rig) load.Result {
				r.echoGateway("afxdp", "--profile=signaling")
				return r.result(r.load("afxdp", w, "--profile=signaling"))
			}),
			lossy(theirs, func(r *rig) load.Result { return r.usrsctp("echo", w, bundling, signaling) }),
		},
		Figures: []contest.Figure{times(0, afxdpSeries, usrsctpSeries), times(0, ours, theirs, usrsctpSeries)},
	}
}

func (s *suite) shardsRow() contest.Row {
	shards := func(name string, n int) contest.Contestant {
		return s.rated(name, none, func(r *rig) load.Result {
			if runtime.NumCPU() < n {
				r.Skipf("needs %d cores", n)
			}
			args := append([]string{"memory", fmt.Sprint("--shards=", n)}, s.work(120, 512).args()...)
			return r.result(lab.StartLocal(r, exec.Command(r.self(), args...)))
		})
	}
	return contest.Row{
		Name: "shards", Work: "120 B messages, fed from memory, 512 in flight on each shard",
		Contestants: []contest.Contestant{shards("Linkset, 1 shard", 1), shards("Linkset, 2 shards", 2)},
		Figures:     []contest.Figure{{Name: "two shards over one", Of: "Linkset, 2 shards", Over: []string{"Linkset, 1 shard"}, Target: 1.8}},
	}
}

func (s *suite) crcRow(size int, target float64) contest.Row {
	packets, good, sums := make([][]byte, link.Batch), make([]bool, link.Batch), make([]uint32, link.Batch)
	table := crc32.MakeTable(crc32.Castagnoli)
	for i := range packets {
		packets[i] = make([]byte, size)
		packets[i][size-1] = byte(i)
	}
	codec.Sign(packets)
	timed := func(name string, batch func()) contest.Contestant {
		return s.rated(name, none, func(*rig) (r load.Result) {
			for start := time.Now(); r.Seconds < s.duration.Seconds()/4; r.Seconds = time.Since(start).Seconds() {
				for range 100 {
					batch()
					r.Messages += link.Batch
				}
			}
			return r
		})
	}
	return contest.Row{
		Name: fmt.Sprint("crc", size), Work: fmt.Sprintf("CRC32c of %d B packets, %d at a time", size, link.Batch),
		Contestants: []contest.Contestant{
			timed("Linkset", func() { codec.Verify(packets, good) }),
			timed("hash/crc32", func() {
				for i, p := range packets {
					sums[i] = crc32.Checksum(p, table)
				}
			}),
		},
		Figures: []contest.Figure{times(target, "Linkset", "hash/crc32")},
	}
}
