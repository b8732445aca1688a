package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/logs"
	"github.com/linkset-gw/linkset/internal/node"
	"github.com/linkset-gw/linkset/internal/text"
)

// LogFormats are the values of log.format.
var LogFormats = []string{"auto", "console", "json"}

// Handlers makes the handlers that a file names.
type Handlers interface {
	// Names lists the registered handlers.
	Names() []string
	// Defaults are the listeners of a gateway that configures none.
	Defaults() []Listener
	// Get returns the handler for a port, given by names that are registered.
	// The name may be empty if byPPID is not.
	Get(name Word, byPPID map[uint32]Word) (handler.Handler, error)
}

type resolver struct {
	*File
	handlers Handlers
	profiles map[string]assoc.Params
	out      node.Config
}

// Resolve returns the gateway's settings, not yet validated as a whole: see
// node.Config.Validate and Place.
func (f *File) Resolve(handlers Handlers) (node.Config, error) {
	r := resolver{File: f, handlers: handlers, out: node.Config{
		IO: string(f.IO), UDPPort: cmp.Or(int(f.UDPPort), node.AnyUDPPort), Shards: f.Shards, Checksum: string(f.Checksum),
		Limits: assoc.Limits{Associations: f.Limits.Associations, Memory: int(f.Limits.Memory), StrayReplies: f.Limits.StrayReplies},
		Allow:  f.Allow, PeersOnly: !f.Dynamic(),
		Metrics: unlessOff(f.Metrics), Pprof: f.Pprof, Admin: unlessOff(cmp.Or(f.Admin, admin.DefaultPath())),
		ShutdownTimeout: f.ShutdownTimeout,
	}}
	for _, names := range f.Interfaces {
		for name := range strings.SplitSeq(names, ",") {
			r.out.Interfaces = append(r.out.Interfaces, strings.TrimSpace(name))
		}
	}
	for _, step := range []func() error{r.checkLog, r.gateway, r.listeners, r.peers} {
		if err := step(); err != nil {
			return node.Config{}, err
		}
	}
	return r.out, nil
}

func unlessOff(s string) string {
	if strings.EqualFold(s, Off) || strings.EqualFold(s, "false") {
		return ""
	}
	return s
}

func (r *resolver) checkLog() error {
	if _, err := logs.ParseLevel(string(r.Log.Level)); err != nil {
		return r.Errorf("log.level", "%v", err)
	}
	if format := string(r.Log.Format); !slices.Contains(LogFormats, format) {
		return r.Errorf("log.format", "%q is not a log format (%s)", format, text.Suggest(format, LogFormats))
	}
	return nil
}

func (r *resolver) gateway() (err error) {
	if r.profiles, err = r.File.profiles(); err == nil {
		r.out.Params, err = r.params(assoc.RFCParams(), r.Profile, r.Params)
	}
	return err
}

// handler returns nil when neither name nor byPPID names one.
func (r *resolver) handler(name Word, byPPID map[uint32]Word, key ...string) (handler.Handler, error) {
	if name == "" && len(byPPID) == 0 {
		return nil, nil
	}
	known := r.handlers.Names()
	unknown := func(name Word, keys ...string) error {
		return r.errorAt(append(key, keys...), fmt.Sprintf("no handler is called %q (%s)", name, text.Suggest(string(name), known)))
	}
	if name != "" && !slices.Contains(known, string(name)) {
		return nil, unknown(name, "handler")
	}
	for _, ppid := range slices.Sorted(maps.Keys(byPPID)) {
		if !slices.Contains(known, string(byPPID[ppid])) {
			return nil, unknown(byPPID[ppid], "ppids", fmt.Sprint(ppid))
		}
	}
	return r.handlers.Get(name, byPPID)
}

func (r *resolver) listeners() error {
	listeners := r.Listeners
	if listeners == nil {
		listeners = r.handlers.Defaults()
	}
	for i, l := range listeners {
		params, err := r.params(*r.out.Params, l.Profile, l.Params, "listeners", strconv.Itoa(i))
		if err != nil {
			return err
		}
		h, err := r.handler(l.Handler, l.PPIDs, "listeners", strconv.Itoa(i))
		if err != nil {
			return err
		}
		r.out.Listeners = append(r.out.Listeners, node.Listener{Port: l.Port, Handler: h, Params: params})
	}
	return nil
}

// parent returns the listener that a peer inherits from: the one on its local
// port, or else the only one.
func (r *resolver) parent(p Peer) node.Listener {
	for _, l := range r.out.Listeners {
		if l.Port == p.LocalPort || len(r.out.Listeners) == 1 {
			return l
		}
	}
	return node.Listener{Params: r.out.Params}
}

func (r *resolver) peers() (err error) {
	for i, p := range r.Peers {
		parent := r.parent(p)
		out := node.Peer{Name: p.Name, Addrs: p.Addrs, Port: p.Port, LocalPort: p.LocalPort, Connect: p.Connect, UDPPort: p.UDPPort}
		if p.Connect || p.Profile != "" || p.Params != (Params{}) {
			if out.Params, err = r.params(*parent.Params, p.Profile, p.Params, "peers", strconv.Itoa(i)); err != nil {
				return err
			}
		}
		if out.Handler, err = r.handler(p.Handler, nil, "peers", strconv.Itoa(i)); err != nil {
			return err
		}
		if p.Connect && out.Handler == nil {
			out.Handler = parent.Handler
		}
		r.out.Peers = append(r.out.Peers, out)
	}
	return nil
}
