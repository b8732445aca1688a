package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"time"

	"github.com/linkset-gw/linkset/bench/internal/bare"
	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/io/afxdp"
	"github.com/linkset-gw/linkset/io/link"
	"github.com/linkset-gw/linkset/io/rawsock"
	"github.com/linkset-gw/linkset/io/udp"
)

// work is the traffic of one run, as every generator takes it.
type work struct {
	size, window     int
	warmup, duration time.Duration
}

func (w work) args() []string {
	return []string{
		fmt.Sprint("--size=", w.size), fmt.Sprint("--window=", w.window),
		fmt.Sprint("--warmup=", w.warmup), fmt.Sprint("--duration=", w.duration),
	}
}

// partFlags returns flags that read what args wrote.
func (w *work) partFlags(name string) *flag.FlagSet {
	flags := flag.NewFlagSet("bench "+name, flag.ContinueOnError)
	flags.IntVar(&w.size, "size", 120, "bytes in each")
	flags.IntVar(&w.window, "window", 1, "number in flight")
	flags.DurationVar(&w.warmup, "warmup", 0, "time before measuring")
	flags.DurationVar(&w.duration, "duration", time.Second, "time to measure")
	return flags
}

func printResult(r load.Result, err error) error {
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(r)
}

// bareCommand is a bare reflector, or with --peer its generator.
func bareCommand(args []string) error {
	var w work
	var d bare.Drive
	flags := w.partFlags("bare")
	iface, backend := flags.String("iface", "", "interface"), flags.String("io", "afxdp", "afxdp, raw or udp")
	flags.IntVar(&d.Rate, "rate", 0, "packets a second, sent on schedule")
	flags.TextVar(&d.Local, "local", d.Local, "our address")
	flags.TextVar(&d.Remote, "peer", d.Remote, "the reflector's address")
	if err := parse(flags, args); err != nil {
		return err
	}
	if w.size < bare.MinSize {
		return fmt.Errorf("--size: use at least %d", bare.MinSize)
	}
	l, err := openLink(*backend, link.Config{Interfaces: []string{*iface}, Shards: 1, Steering: link.NewSteering(1)})
	if err != nil {
		return err
	}
	defer l.Close()
	if err := l.Serve(bare.Port); err != nil {
		return err
	}
	runtime.GOMAXPROCS(2) // as a gateway does, to leave the runtime a free P
	runtime.LockOSThread()
	if !d.Remote.IsValid() {
		fmt.Printf("ready: %s\n", l.Info().Mode)
		bare.Reflect(l.Ports()[0])
	}
	d.Size, d.Window, d.Warmup, d.Duration = w.size, w.window, w.warmup, w.duration
	return printResult(d.Run(l.Ports()[0]))
}

func openLink(backend string, c link.Config) (link.Link, error) {
	switch backend {
	case "afxdp":
		return afxdp.Open(c, afxdp.Auto)
	case "raw":
		return rawsock.Open(c)
	case "udp":
		return udp.Open(c, udp.DefaultPort)
	}
	return nil, fmt.Errorf("no back end is named %q (have afxdp, raw, udp)", backend)
}

func memoryCommand(args []string) error {
	var w work
	flags := w.partFlags("memory")
	shards := flags.Int("shards", 1, "number of shards")
	if err := parse(flags, args); err != nil {
		return err
	}
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), *shards+1))
	return printResult(fromMemory(*shards, w))
}

// fromMemory runs a generator on each shard of one group, against a mirror.
func fromMemory(shards int, w work) (total load.Result, err error) {
	mirror := bare.NewMirror(shards, netip.MustParseAddr(lab.Gateway4))
	policy := shard.Policy{Params: assoc.RFCParams(), Allow: []netip.Prefix{netip.MustParsePrefix(lab.Peer4 + "/32")}}
	var generators []*load.Generator
	for i := range uint16(shards) {
		g, err := load.New(load.Options{
			Mode: load.Echo, Remote: []netip.Addr{netip.MustParseAddr(lab.Peer4)}, Port: 1 + i, Ports: 1, LocalPort: 1 + i,
			Associations: 1, Streams: 1, Sizes: []int{w.size}, Window: w.window,
			Warmup: w.warmup, Duration: w.duration, Patience: lab.Patience,
		})
		if err != nil {
			return total, err
		}
		generators, policy.Handlers = append(generators, g), append(policy.Handlers, g)
	}
	group, err := shard.New(shard.Config{Link: mirror, Steering: link.NewSteering(shards), Routes: mirror, Policy: policy})
	if err == nil {
		err = group.Start()
	}
	if err != nil {
		return total, err
	}
	defer group.Close()
	group.Run()

	results, errs, done := make([]load.Result, shards), make([]error, shards), make(chan int)
	for i, g := range generators {
		go func() {
			results[i], errs[i] = g.Run(context.Background())
			done <- i
		}()
	}
	used := map[int]bool{}
	for range shards {
		i := <-done
		used[generators[i].Shard()] = true
		total.Messages += results[i].Messages
		total.Seconds = max(total.Seconds, results[i].Seconds)
	}
	if len(used) != shards {
		errs = append(errs, errors.New("two generators shared a shard"))
	}
	return total, errors.Join(errs...)
}
