package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"runtime/pprof"
	"strconv"
	"strings"
	"time"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
)

// loadPlan is what the flags of "bench load" ask for.
type loadPlan struct {
	load.Options
	gateway    linkset.Config
	json       bool
	cpuProfile string
}

// number defines a flag for a port, a PPID or the like.
func number[T uint16 | uint32](flags *flag.FlagSet, to *T, name, usage string) {
	flags.Func(name, usage, func(text string) error {
		n, err := strconv.ParseUint(text, 10, 64)
		if *to = T(n); err != nil || uint64(*to) != n {
			return fmt.Errorf("use a number from 0 to %d", ^T(0))
		}
		return nil
	})
}

// list defines a flag whose value is a list with commas.
func list[T any](flags *flag.FlagSet, to *[]T, name, usage string, parse func(string) (T, error)) {
	flags.Func(name, usage, func(text string) error {
		*to = nil
		for word := range strings.SplitSeq(text, ",") {
			v, err := parse(word)
			if err != nil {
				return err
			}
			*to = append(*to, v)
		}
		return nil
	})
}

func verbatim(s string) (string, error) { return s, nil }

func parseLoad(args []string) (*loadPlan, error) {
	p := &loadPlan{Options: load.Options{Sizes: []int{120}, PointCode: 1}, gateway: linkset.Config{Shards: 1}}
	var peers []netip.AddrPort
	flags := flag.NewFlagSet("bench load", flag.ContinueOnError)
	list(flags, &p.gateway.Interfaces, "iface", "send from these `interfaces`, separated by commas", verbatim)
	list(flags, &peers, "peer", "the far end's `address:port`; for a multi-homed one a list, the primary first", netip.ParseAddrPort)
	flags.StringVar((*string)(&p.gateway.IO), "io", "auto", "`backend`: auto, afxdp, raw or udp")
	flags.StringVar((*string)(&p.Mode), "mode", "echo", "`work`: echo, m3ua (ASPs that send to each other) or setup (open and close associations)")
	flags.IntVar(&p.Associations, "associations", 0, "`number` of associations (default 1, and 2 for m3ua)")
	flags.IntVar(&p.Window, "window", 512, "`messages` in flight, over all associations")
	flags.IntVar(&p.Rate, "rate", 0, "send this many `messages` a second on schedule, whatever the window, and report latency")
	flags.DurationVar(&p.Duration, "duration", 5*time.Second, "`time` to measure; an interrupt cuts it short")
	flags.DurationVar(&p.Warmup, "warmup", 200*time.Millisecond, "`time` to send before measuring")
	flags.DurationVar(&p.Patience, "timeout", 10*time.Second, "fail after this `time` without a new association or a missing message")
	list(flags, &p.Sizes, "size", "echo: message `bytes`, or a list to take turns (default 120)", strconv.Atoi)
	flags.IntVar(&p.Streams, "streams", 1, "echo: `number` of streams")
	number(flags, &p.PPID, "ppid", "echo: payload protocol `identifier`")
	number(flags, &p.PointCode, "point-code", "m3ua: the first ASP's point code, as a `number` (default 1)")
	number(flags, &p.RoutingContext, "routing-context", "m3ua: the first ASP's `context`; without one, each ASP registers its point code")
	flags.IntVar(&p.Routes, "routes", 0, "m3ua: `number` of consecutive point codes, which the ASPs own in turn (default: one each)")
	flags.IntVar(&p.Ports, "peer-ports", 1, "spread associations over this `number` of consecutive ports of the peer")
	number(flags, &p.LocalPort, "local-port", "the first association's SCTP `port` (default: any)")
	number(flags, &p.UDPPort, "peer-udp-port", "udp: the peer's encapsulation `port` (default 9899)")
	flags.IntVar(&p.gateway.UDPPort, "udp-port", 0, "udp: our encapsulation `port` (default: any)")
	flags.StringVar((*string)(&p.gateway.Checksum), "checksum", "crc32c", "`checksum`: crc32c or adler32")
	profile := flags.String("profile", "rfc", "SCTP `timers`: rfc or signaling")
	rtoMin := flags.Duration("rto-min", 0, "this `time` replaces the profile's RTO.Min")
	flags.BoolVar(&p.json, "json", false, "write the result as JSON")
	flags.StringVar(&p.cpuProfile, "cpuprofile", "", "write a CPU profile of the generator to `file`")
	if err := parse(flags, args); err != nil {
		return nil, err
	}

	for _, peer := range peers {
		if p.Remote, p.Port = append(p.Remote, peer.Addr()), peer.Port(); p.Port != peers[0].Port() {
			return nil, errors.New("--peer: all the addresses of one peer need the same port")
		}
	}
	if p.Associations == 0 {
		if p.Associations = 1; p.Mode == load.M3UA {
			p.Associations = 2
		}
	}
	if p.gateway.UDPPort == 0 && p.gateway.IO == linkset.UDP {
		p.gateway.UDPPort = linkset.AnyUDPPort
	}
	params := assoc.RFCParams()
	if *profile == "signaling" {
		params = assoc.SignalingParams()
	} else if *profile != "rfc" {
		return nil, fmt.Errorf("--profile: no profile is named %q (have rfc, signaling)", *profile)
	}
	if *rtoMin != 0 {
		params.RTOMin = *rtoMin
	}
	params.OutStreams, params.InStreams = max(params.OutStreams, p.Streams), max(params.InStreams, p.Streams)
	for _, size := range p.Sizes {
		params.MaxMessage = max(params.MaxMessage, size)
	}
	p.gateway.Params = &params
	return p, nil
}

func loadCommand(args []string) error {
	p, err := parseLoad(args)
	if err != nil {
		return err
	}
	if p.cpuProfile != "" {
		f, err := os.Create(p.cpuProfile)
		if err != nil {
			return err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	ctx, stop := interrupted()
	defer stop()
	p.Started = func() { fmt.Fprintln(os.Stderr, "measuring") }
	r, err := p.run(ctx)
	if err != nil {
		return err
	}
	if p.json {
		return json.NewEncoder(os.Stdout).Encode(r)
	}
	seconds := contest.Seconds.Format
	fmt.Printf("%d messages in %s: %s, none lost or out of order\nlongest silence %s\n",
		r.Messages, seconds(r.Seconds), contest.PerSecond.Format(r.Rate()), seconds(r.Silence))
	if l := r.Latency; l != nil {
		fmt.Printf("latency: median %s, p99 %s, p99.9 %s, most %s\n", seconds(l.P50), seconds(l.P99), seconds(l.P999), seconds(l.Max))
	}
	return nil
}

// run does the work on a gateway of its own, which then shuts the associations down.
func (p *loadPlan) run(ctx context.Context) (load.Result, error) {
	g, err := load.New(p.Options)
	if err != nil {
		return load.Result{}, err
	}
	p.gateway.Handlers = []handler.Handler{g}
	gw, err := linkset.New(p.gateway)
	if err != nil {
		return load.Result{}, err
	}
	serving, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- gw.Run(serving) }()
	r, err := g.Run(ctx)
	stop()
	return r, errors.Join(err, <-stopped)
}
