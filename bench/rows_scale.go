package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/internal/lab"
)

// crowdPorts is the number of ports at each end, which make enough pairs for
// 100,000 associations between two addresses.
const crowdPorts = 320

// crowdGateway returns the flags for a gateway that echoes on crowdPorts ports.
func crowdGateway() (args []string) {
	for port := range crowdPorts {
		args = append(args, fmt.Sprintf("--listen=%d=echo", 7+port))
	}
	return args
}

func (r *rig) crowd(w work, associations int) *lab.Process {
	return r.load("afxdp", w, fmt.Sprint("--associations=", associations), fmt.Sprint("--peer-ports=", crowdPorts), "--local-port=10000")
}

func (s *suite) setupRow() contest.Row {
	const fewer = "usrsctp, 16 at a time" // which can suit it better
	w := s.work(1, 64)
	return contest.Row{
		Name: "setup", Work: "associations set up and shut down, 64 at a time",
		Contestants: []contest.Contestant{
			s.rated(afxdpSeries, direct, func(r *rig) load.Result { return r.linksetEcho("afxdp", w, "--mode=setup") }),
			s.rated(usrsctpSeries, direct, func(r *rig) load.Result { return r.usrsctp("churn", w) }),
			s.rated(fewer, direct, func(r *rig) load.Result { return r.usrsctp("churn", s.work(1, 16)) }),
			s.rated(bareSeries, direct, func(r *rig) load.Result {
				const packets = 4 // INIT, COOKIE ECHO, SHUTDOWN and SHUTDOWN COMPLETE
				result := r.bare("afxdp", w.inPackets(1))
				result.Messages /= packets
				return result
			}),
		},
		Figures: []contest.Figure{times(10, afxdpSeries, usrsctpSeries, fewer), times(0, bareSeries, usrsctpSeries, fewer)},
	}
}

// crowdRow keeps the window the same, so that neither side can bundle and only the
// number of associations differs.
func (s *suite) crowdRow() contest.Row {
	const few, many = "Linkset, 100 associations", "Linkset, 10,000 associations"
	busy := func(name string, associations int) contest.Contestant {
		return s.rated(name, direct, func(r *rig) load.Result {
			r.gateway("afxdp", crowdGateway()...)
			return r.result(r.crowd(s.work(120, 100), associations))
		})
	}
	return contest.Row{
		Name: "crowd", Work: "120 B echo on each association in turn, 100 in flight",
		Contestants: []contest.Contestant{busy(few, 100), busy(many, 10_000)},
		Figures:     []contest.Figure{{Name: "cost per message, 10,000 over 100", Of: few, Over: []string{many}, Target: 2, AtMost: true}},
	}
}

func (s *suite) idleRow() contest.Row {
	const associations = 100_000
	// Heartbeats are the only work, so the span must hold one from each association.
	params := assoc.RFCParams()
	span := params.HeartbeatInterval + 2*params.RTOInitial
	return contest.Row{
		Name: "idle", Work: fmt.Sprintf("100,000 idle associations for %v, a whole round of heartbeats", span), MostRuns: 1,
		Contestants: []contest.Contestant{s.contestant(afxdpSeries, direct, func(r *rig) []contest.Reading {
			g := r.gateway("afxdp", crowdGateway()...)
			empty := r.resident(g.Process)
			r.crowd(work{size: 1, duration: time.Hour}, associations).Expect("^measuring")
			cpu := r.cpuShare(g.Process, span)
			memory := (r.resident(g.Process) - empty) / associations
			if n := g.Metrics().Sum("linkset_shard_associations"); n != associations {
				r.Fatalf("%d associations were left", n)
			}
			return []contest.Reading{{Quantity: "memory each", Unit: contest.Bytes, Value: memory}, {Quantity: "CPU", Unit: contest.Cores, Value: cpu}}
		})},
		Figures: []contest.Figure{
			{Name: "resident memory for each", Of: afxdpSeries + ": memory each", Target: 3 << 10, AtMost: true},
			{Name: "CPU", Of: afxdpSeries + ": CPU", Target: 0.05, AtMost: true},
		},
	}
}

func (s *suite) noTrafficRow() contest.Row {
	row := contest.Row{Name: "no-traffic", Work: "a gateway with no traffic", MostRuns: 3}
	for _, io := range []string{"afxdp", "raw", "udp"} {
		name := "Linkset " + io
		row.Contestants = append(row.Contestants, s.contestant(name, direct, func(r *rig) []contest.Reading {
			g := r.gateway(io)
			time.Sleep(warmup)
			return []contest.Reading{{Unit: contest.Cores, Value: r.cpuShare(g.Process, s.duration)}}
		}))
		row.Figures = append(row.Figures, contest.Figure{Name: "CPU on " + io, Of: name, Target: 0.01, AtMost: true})
	}
	return row
}

// resident returns a process's resident memory in bytes.
func (r *rig) resident(p *lab.Process) float64 {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p.PID()))
	r.check("memory", err)
	pages, err := strconv.Atoi(strings.Fields(string(text))[1])
	r.check("memory", err)
	return float64(pages * os.Getpagesize())
}

// cpuShare waits, and returns how many cores a process used meanwhile.
func (r *rig) cpuShare(p *lab.Process, span time.Duration) float64 {
	used := func() time.Duration {
		var t unix.Timespec
		// This is the clock that clock_getcpuclockid(3) names.
		r.check("CPU time", unix.ClockGettime(int32(^p.PID()<<3|2), &t))
		return time.Duration(t.Nano())
	}
	start, before := time.Now(), used()
	time.Sleep(span)
	return (used() - before).Seconds() / time.Since(start).Seconds()
}
