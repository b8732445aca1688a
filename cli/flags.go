package cli

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/linkset-gw/linkset/internal/config"
	"github.com/linkset-gw/linkset/internal/hostcheck"
	"github.com/linkset-gw/linkset/internal/node"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

// override is a flag that replaces a key of the config file.
type override struct {
	name, key, usage string
	choices          []string
	// set receives the values of all the flag's occurrences.
	set func(f *config.File, values []string) error
}

// last makes a set function for a flag whose last occurrence counts.
func last(set func(f *config.File, value string) error) func(*config.File, []string) error {
	return func(f *config.File, values []string) error { return set(f, values[len(values)-1]) }
}

func word(field func(*config.File) *config.Word) func(*config.File, []string) error {
	return last(func(f *config.File, v string) error { return field(f).UnmarshalText([]byte(v)) })
}

var logLevels = []string{"debug", "info", "warn", "error"}

func (p *program) overrides() []override {
	listen := "serve `PORT[/PPID]=HANDLER`; repeatable; handlers: " + strings.Join(p.handlerNames(), ", ")
	for _, l := range (&settings{program: p}).Defaults() {
		listen += fmt.Sprintf(" (default %d=%s)", l.Port, l.Handler)
	}
	return []override{
		{"iface", "interfaces", "serve on all unicast addresses of these `INTERFACES`, but link-local; separate with commas", nil,
			func(f *config.File, v []string) error { f.Interfaces = v; return nil }},
		{"listen", "listeners", listen, nil, setListeners},
		{"io", "io", "`BACKEND`: auto, afxdp, raw or udp; only auto falls back (default auto)", node.Backends,
			word(func(f *config.File) *config.Word { return &f.IO })},
		{"udp-port", "udp-port", "local `PORT` for --io udp; 0 takes any free one (default 9899)", nil,
			last(func(f *config.File, v string) error { return (*portValue)(&f.UDPPort).Set(v) })},
		{"shards", "shards", "run `N` shards, each on a core of its own (default: one core fewer than there are, at most 8)", nil,
			last(func(f *config.File, v string) error { return (*countValue)(&f.Shards).Set(v) })},
		{"profile", "profile", "SCTP timers by `NAME`: rfc, signaling or a profile of the config file (default rfc)", []string{"rfc", "signaling"},
			last(func(f *config.File, v string) error { f.Profile = v; return nil })},
		{"checksum", "checksum", "`CHECKSUM`: crc32c, adler32, or auto to follow each peer (default crc32c)", node.Checksums,
			word(func(f *config.File) *config.Word { return &f.Checksum })},
		{"allow", "allow", "admit any peer in this `CIDR`; repeatable (default without a config file: the interfaces' subnets)", nil, setAllow},
		{"metrics", "metrics", "serve /metrics, /healthz and /readyz on `ADDR`, or off (default " + config.DefaultMetrics + ")", nil,
			last(func(f *config.File, v string) error { f.Metrics = v; return nil })},
		{"shutdown-timeout", "shutdown-timeout", "on SIGTERM, abort what has not shut down after this `DURATION` (default 5s)", nil,
			last(func(f *config.File, v string) (err error) {
				f.ShutdownTimeout, err = yamlfile.ParseDuration(v)
				return err
			})},
		{"log-level", "log.level", "`LEVEL`: debug, info, warn or error (default info)", logLevels,
			word(func(f *config.File) *config.Word { return &f.Log.Level })},
		{"log-format", "log.format", "`FORMAT`: console, json, or auto for console on a terminal (default auto)", config.LogFormats,
			word(func(f *config.File) *config.Word { return &f.Log.Format })},
	}
}

// gatewayFlags are the flags that describe a gateway, to run or to check it.
type gatewayFlags struct {
	set    *pflag.FlagSet
	config string
	pprof  bool
	values map[string]*[]string
}

func (p *program) addGatewayFlags(cmd *cobra.Command) *gatewayFlags {
	g := &gatewayFlags{set: cmd.Flags(), values: map[string]*[]string{}}
	g.set.SortFlags = false
	g.set.StringVarP(&g.config, "config", "c", "", "read the YAML config `FILE`")
	for _, o := range p.overrides() {
		g.values[o.name] = g.set.StringArray(o.name, nil, o.usage)
		complete(cmd, o.name, o.choices)
	}
	g.set.BoolVar(&g.pprof, "pprof", false, "also serve /debug/pprof/ on the metrics address")
	g.set.AddGoFlagSet(p.pluginFlags)
	_ = cmd.MarkFlagFilename("config", "yaml", "yml") // fails only for a flag that does not exist
	return g
}

func complete(cmd *cobra.Command, name string, choices []string) {
	_ = cmd.RegisterFlagCompletionFunc(name, func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		if name == "iface" {
			choices, _ = hostcheck.Interfaces() // nothing to offer, then
		}
		return choices, cobra.ShellCompDirectiveNoFileComp
	})
}

// load reads the config file, if there is one, and lays the flags over it.
func (p *program) load(g *gatewayFlags) (f *config.File, err error) {
	f = config.Defaults()
	if g.set.Changed("config") {
		if f, err = config.Load(g.config, p.handlerNames()); err != nil {
			return nil, err
		}
	}
	for _, o := range p.overrides() {
		if values := *g.values[o.name]; len(values) > 0 {
			if err := o.set(f, values); err != nil {
				return nil, usagef("--%s: %w", o.name, err)
			}
			f.Overridden(o.key, o.name)
		}
	}
	if g.set.Changed("pprof") {
		f.Pprof = g.pprof
		f.Overridden("pprof", "pprof")
	}
	if p.admin != "" {
		f.Admin = p.admin
		f.Overridden("admin", "admin")
	}
	return f, nil
}

func splitAll(values []string) []string { return strings.Split(strings.Join(values, ","), ",") }

func setAllow(f *config.File, values []string) error {
	f.Allow, f.DynamicPeers = []netip.Prefix{}, nil
	for _, v := range splitAll(values) {
		network, err := yamlfile.ParsePrefix(strings.TrimSpace(v))
		if err != nil {
			return err
		}
		f.Allow = append(f.Allow, network)
	}
	return nil
}

func setListeners(f *config.File, values []string) error {
	f.Listeners = nil
	for _, v := range splitAll(values) {
		where, name, _ := strings.Cut(strings.TrimSpace(v), "=")
		number, ppid, byPPID := strings.Cut(where, "/")
		var port portValue
		if name == "" || port.Set(number) != nil || port == 0 {
			return fmt.Errorf("%q is not PORT=HANDLER with a port from 1 to 65535 (write it like 2905=m3ua, or 2905/3=m3ua for one PPID)", v)
		}
		i := slices.IndexFunc(f.Listeners, func(l config.Listener) bool { return l.Port == uint16(port) })
		if i < 0 {
			i, f.Listeners = len(f.Listeners), append(f.Listeners, config.Listener{Port: uint16(port), PPIDs: map[uint32]config.Word{}})
		}
		l, chosen := &f.Listeners[i], config.Word(strings.ToLower(name))
		earlier := l.Handler
		if byPPID {
			n, err := yamlfile.ParseUint(ppid, math.MaxUint32)
			if err != nil {
				return fmt.Errorf("the PPID in %q: %w", v, err)
			}
			earlier, l.PPIDs[uint32(n)] = l.PPIDs[uint32(n)], chosen
		} else {
			l.Handler = chosen
		}
		if earlier != "" {
			return fmt.Errorf("port %s is already served by %s (give it one handler, or choose by PPID as in %d/3=%s)", where, earlier, port, name)
		}
	}
	return nil
}

// portValue and countValue read numbers as the config file does: 0700 is not
// octal.
type (
	portValue  uint16
	countValue int
)

func (v *portValue) String() string { return fmt.Sprint(uint16(*v)) }
func (v *portValue) Type() string   { return "port" }
func (v *portValue) Set(s string) error {
	n, err := yamlfile.ParseUint(s, math.MaxUint16)
	*v = portValue(n)
	return err
}

func (v *countValue) String() string { return fmt.Sprint(int(*v)) }
func (v *countValue) Type() string   { return "count" }
func (v *countValue) Set(s string) error {
	n, err := yamlfile.ParseUint(s, math.MaxInt32)
	*v = countValue(n)
	return err
}
