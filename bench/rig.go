package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/internal/lab"
)

// warmup is enough for slow start, and for buffers to be touched.
const warmup = 250 * time.Millisecond

// suite is what the rows of one comparison share.
type suite struct {
	duration time.Duration
	// lasting cleans up at the very end.
	lasting lab.T
	// pair is the veth pair, made when first needed.
	pair *rig
	// driver is the usrsctp driver, once built.
	driver  string
	xdpMode string
}

func (s *suite) work(size, window int) work { return work{size, window, warmup, s.duration} }

// network is what lies between the two ends.
type network int

const (
	// none is for work within one process.
	none network = iota
	// direct is one veth pair, the same for every contestant. Each end has one
	// address, since Linkset alone would make paths of any others.
	direct
	// bridged is two links, eth1 and eth2, each through a bridge in a third host.
	// Faults go there, because AF_XDP passes by the filters of its own host.
	bridged
)

// The addresses on the second link of a bridged network.
const (
	server2 = "198.51.100.1"
	client2 = "198.51.100.2"
)

// rig is the hosts of a run. They know it as their lab.T, so when they serve
// another run, their processes and failures belong to that one.
type rig struct {
	lab.T
	*suite
	server, client, middle *lab.Host
}

// contestant makes a contestant of a function that fails through its rig.
func (s *suite) contestant(name string, n network, run func(*rig) []contest.Reading) contest.Contestant {
	return contest.Contestant{Name: name, Run: func() (readings []contest.Reading, err error) {
		err = lab.Run(name, func(t lab.T) { readings = run(s.rig(t, n)) })
		if errors.Is(err, lab.ErrSkipped) {
			err = fmt.Errorf("%w%s", contest.ErrCannotRun, strings.TrimPrefix(err.Error(), lab.ErrSkipped.Error()))
		}
		return readings, err
	}}
}

// rated makes a contestant whose one reading is its rate.
func (s *suite) rated(name string, n network, run func(*rig) load.Result) contest.Contestant {
	return s.contestant(name, n, func(r *rig) []contest.Reading {
		result := run(r)
		if result.Messages == 0 {
			r.Fatalf("nothing arrived in the time measured")
		}
		return []contest.Reading{{Unit: contest.PerSecond, Value: result.Rate()}}
	})
}

// outliving is a lab.T whose clean-up waits for another's.
type outliving struct {
	lab.T
	until lab.T
}

func (o outliving) Cleanup(f func()) { o.until.Cleanup(f) }

func (s *suite) rig(t lab.T, n network) *rig {
	r := &rig{T: t, suite: s}
	switch n {
	case direct:
		if s.pair == nil {
			r.T = outliving{t, s.lasting}
			r.server, r.client = lab.NewHost(r, "server"), lab.NewHost(r, "client")
			lab.Connect(lab.End{Host: r.server, Name: "eth1", Addrs: []string{lab.Gateway4 + "/24"}},
				lab.End{Host: r.client, Name: "eth1", Addrs: []string{lab.Peer4 + "/24"}}, lab.Wire{})
			s.pair = r
		}
		r, s.pair.T = s.pair, t
	case bridged:
		r.server, r.client, r.middle = lab.NewHost(r, "server"), lab.NewHost(r, "client"), lab.NewHost(r, "middle")
		for i, addrs := range [][2]string{{lab.Gateway4, lab.Peer4}, {server2, client2}} {
			link := strconv.Itoa(i + 1)
			ports := []string{"server" + link, "client" + link}
			for end, host := range []*lab.Host{r.server, r.client} {
				lab.Connect(lab.End{Host: host, Name: "eth" + link, Addrs: []string{addrs[end] + "/24"}},
					lab.End{Host: r.middle, Name: ports[end]}, lab.Wire{})
			}
			r.middle.Bridge("br"+link, ports)
		}
	}
	return r
}

func (r *rig) check(what string, err error) {
	if err != nil {
		r.Fatalf("%s: %v", what, err)
	}
}

func (r *rig) self() string {
	path, err := os.Executable()
	r.check("own program", err)
	return path
}

// pinned starts a program on the server's or the client's half of the cores. A
// gateway needs none of this: it pins its shards itself.
func (r *rig) pinned(h *lab.Host, program string, args ...string) *lab.Process {
	var allowed unix.CPUSet
	r.check("affinity", unix.SchedGetaffinity(0, &allowed))
	var cores []string
	for i := 0; len(cores) < allowed.Count(); i++ {
		if allowed.IsSet(i) {
			cores = append(cores, strconv.Itoa(i))
		}
	}
	if h == r.server {
		cores = cores[len(cores)/2:]
	} else {
		cores = cores[:max(len(cores)/2, 1)]
	}
	return h.Start(lab.NeedProgram(r, "taskset", "util-linux"), append([]string{"-c", strings.Join(cores, ","), program}, args...)...)
}

var resultLine = regexp.MustCompile(`(?m)^\{"messages".*`)

// result waits for a generator to end, and reads what it measured.
func (r *rig) result(p *lab.Process) (result load.Result) {
	if p.Wait() != 0 {
		lines := strings.Split(strings.TrimSpace(p.Output()), "\n")
		r.Fatalf("%s", lines[len(lines)-1])
	}
	r.check("the generator's result", json.Unmarshal([]byte(resultLine.FindString(p.Output())), &result))
	return result
}
