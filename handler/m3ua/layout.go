package m3ua

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// layout is a Config that has been checked and put in working form. It shares
// no memory with the Config, and never changes.
type layout struct {
	dynamicPeers, dynamicKeys  bool
	resend                     bool
	maxDynamicKeys, queueLimit int
	timers                     Timers
	networks                   []*networkSpec // the main one first
	servers                    []*serverSpec
	serverIndex                map[string]int
	// peers has every peer that the Config names, and under "" the dynamic ones.
	peers map[string]*peerSpec
}

// networkID is what makes a network the same one across reloads.
type networkID struct {
	name       string
	variant    Variant
	appearance wire.Optional
}

type networkSpec struct {
	networkID
	routes *routeTable
	keys   map[PointCode][]*serverSpec
}

// serverID is what makes an AS the same one across reloads: all that its peers
// have agreed to.
type serverID struct {
	name                string
	network             networkID
	role                Role
	local, mate         bool
	context, ownContext wire.Optional
	mode                TrafficMode
	// register is the key that we register, written out.
	register string
}

// gateway reports whether the AS is an adjacent gateway, which knows the state
// of the destinations beyond it.
func (id *serverID) gateway() bool { return id.role == RoleASP || id.mate }

type serverSpec struct {
	serverID
	peers       []string
	keys        []key
	registerKey key
	minActive   int
	recovery    time.Duration
	standby     bool
	// routes are the ranges that lead here.
	routes []route.Range
}

type peerSpec struct {
	role            Role
	servers         []*serverSpec
	aspID, ownASPID wire.Optional
	rules           []rule
}

func compile(c *Config) (*layout, error) {
	l := &layout{
		dynamicPeers: c.DynamicPeers, dynamicKeys: c.DynamicKeys || c.DynamicPeers, resend: c.ResendUnacknowledged,
		maxDynamicKeys: cmp.Or(c.MaxDynamicKeys, 10_000), queueLimit: cmp.Or(c.QueueLimit, 1<<16),
		serverIndex: map[string]int{}, peers: map[string]*peerSpec{"": {}},
	}
	for _, step := range []func(*Config) error{l.addLimits, l.addNetworks, l.addServers, l.addRoutes, l.addPeers} {
		if err := step(c); err != nil {
			return nil, err
		}
	}
	return l, nil
}

func (l *layout) addLimits(c *Config) error {
	if c.MaxDynamicKeys < 0 {
		return keyPath{"max-dynamic-keys"}.errorf("%d is negative; give a count", c.MaxDynamicKeys)
	}
	if c.QueueLimit < 0 {
		return keyPath{"queue-limit"}.errorf("%d is negative; give a count of messages", c.QueueLimit)
	}
	l.timers = c.Timers
	for _, t := range []struct {
		name   string
		value  *time.Duration
		preset time.Duration
	}{
		{"ack", &l.timers.Ack, 2 * time.Second},
		{"recovery", &l.timers.Recovery, 2 * time.Second},
		{"beat", &l.timers.Beat, 0},
		{"audit", &l.timers.Audit, 10 * time.Second},
		{"changeover", &l.timers.Changeover, time.Second},
		{"congestion", &l.timers.Congestion, 2 * time.Second},
	} {
		if err := checkTimer(keyPath{"timers", t.name}, *t.value); err != nil {
			return err
		}
		*t.value = cmp.Or(*t.value, t.preset)
	}
	return nil
}

func checkTimer(at keyPath, d time.Duration) error {
	if d != 0 && (d < time.Millisecond || d > time.Hour) {
		return at.errorf("%v is out of range; use 1ms to 1h", d)
	}
	return nil
}

func checkName(at keyPath, name string, taken bool) error {
	switch {
	case name == "" || !utf8.ValidString(name):
		return at.errorf("a name is needed; give one in UTF-8")
	case taken:
		return at.errorf("%q is listed twice; rename or remove one", name)
	}
	return nil
}

// checkEnum guards against numbers that only a Go program can set.
func checkEnum[T ~uint8](at keyPath, v T, names []string) error {
	if int(v) >= len(names) {
		return at.errorf("%d is out of range; use one of the package's constants", v)
	}
	return nil
}

func (l *layout) network(name string) *networkSpec {
	for _, n := range l.networks {
		if n.name == name {
			return n
		}
	}
	return nil
}

func (l *layout) addNetworks(c *Config) error {
	for i, n := range append([]Network{{"", c.Variant, c.NetworkAppearance}}, c.Networks...) {
		var at keyPath
		if i > 0 {
			at = keyPath{"networks"}.index(i - 1)
			if err := checkName(at.key("name"), n.Name, l.network(n.Name) != nil); err != nil {
				return err
			}
		}
		if err := checkEnum(at.key("variant"), n.Variant, variantNames); err != nil {
			return err
		}
		id := networkID{n.Name, n.Variant, wire.From(n.NetworkAppearance)}
		if id.appearance.Set && slices.ContainsFunc(l.networks, func(o *networkSpec) bool { return o.appearance == id.appearance }) {
			return at.key("network-appearance").errorf("%d belongs to another network; give each its own", id.appearance.Value)
		}
		l.networks = append(l.networks, &networkSpec{networkID: id, keys: map[PointCode][]*serverSpec{}})
	}
	return nil
}

func (v Variant) compileKey(at keyPath, c Key) (k key, err error) {
	if c.DPC == "" {
		return k, at.key("dpc").errorf("a routing key needs a point code; add dpc")
	}
	if k.dpc, err = v.Parse(string(c.DPC)); err != nil {
		return k, at.key("dpc").errorf("%v", err)
	}
	if k.opc, err = v.compileRanges(at.key("opc"), c.OPC); err != nil {
		return k, err
	}
	k.si, err = compileServices(at.key("si"), c.SI, userServices)
	return k, err
}

// compileRange widens "default" to all that the wire can carry.
func (v Variant) compileRange(at keyPath, c Codes) (route.Range, error) {
	r, err := v.parseRange(c)
	if err != nil {
		return r, at.errorf("%v", err)
	}
	if r.Mask == v.bits() {
		r.Mask = v.wireBits()
	}
	return r, nil
}

func (v Variant) compileRanges(at keyPath, list []Codes) (rs ranges, err error) {
	for i, c := range list {
		r, err := v.compileRange(at.index(i), c)
		if err != nil {
			return nil, err
		}
		rs = append(rs, r)
	}
	return rs.canonical(), nil
}

func compileServices(at keyPath, list []Service, unlisted services) (set services, err error) {
	for i, si := range list {
		if si > maxService {
			return 0, at.index(i).errorf("%d is no service indicator; use 0 to 15", si)
		}
		set |= 1 << si
	}
	return cmp.Or(set, unlisted), nil
}

func (l *layout) addRoutes(c *Config) error {
	type destination struct {
		network string
		route.Range
	}
	hops := map[destination][]hop{}
	order := map[string][]route.Range{}
	for i, r := range c.Routes {
		at := func(key string) keyPath { return keyPath{"routes"}.index(i).key(key) }
		via, ok := l.serverIndex[r.Via]
		if !ok {
			return at("via").errorf("no AS is named %q (%s); name one of them, or add it to as", r.Via, listing(slices.Sorted(maps.Keys(l.serverIndex))))
		}
		s := l.servers[via]
		span, err := s.network.variant.compileRange(at("dpc"), r.DPC)
		if err != nil {
			return err
		}
		if r.Priority < 0 {
			return at("priority").errorf("%d is negative; the best priority is 0", r.Priority)
		}
		d := destination{s.network.name, span}
		if slices.ContainsFunc(hops[d], func(h hop) bool { return h.server == via }) {
			return at("dpc").errorf("the route to %s via %q is listed twice; remove one", s.network.variant.formatRange(span), r.Via)
		}
		if hops[d] == nil {
			order[d.network] = append(order[d.network], span)
		}
		hops[d] = append(hops[d], hop{server: via, priority: r.Priority, mate: s.mate})
		s.routes = append(s.routes, span)
	}
	for _, n := range l.networks {
		n.routes = newRouteTable(ranges(order[n.name]).canonical(), func(r route.Range) []hop { return hops[destination{n.name, r}] })
	}
	return nil
}

func (l *layout) addPeers(c *Config) (err error) {
	if l.peers[""].rules, err = c.Variant.compileRules(keyPath{"dynamic-screening"}, c.DynamicScreening); err != nil {
		return err
	}
	seen := map[string]bool{}
	for i, opts := range c.Peers {
		at := keyPath{"peers"}.index(i)
		if err := checkName(at.key("name"), opts.Name, seen[opts.Name]); err != nil {
			return err
		}
		seen[opts.Name] = true
		p, variant := l.peer(opts.Name), c.Variant
		if len(p.servers) > 0 {
			variant = p.servers[0].network.variant
		}
		if p.aspID, p.ownASPID = wire.From(opts.ASPID), wire.From(opts.OwnASPID); p.aspID.Set && p.role == RoleASP {
			return at.key("asp-id").errorf("toward %q we are the ASP; use own-asp-id", opts.Name)
		}
		if p.rules, err = variant.compileRules(at.key("screening"), opts.Screening); err != nil {
			return err
		}
	}
	return nil
}

// compileRules appends the rule for what no other matches.
func (v Variant) compileRules(path keyPath, list []Rule) (rules []rule, err error) {
	if len(list) == 0 {
		return nil, nil
	}
	last := rule{action: Allow, si: allServices}
	for i, c := range list {
		at, r := path.index(i), rule{action: c.Action}
		if c.Action != Allow && c.Action != Deny {
			return nil, at.key("action").errorf("a rule needs an action; set it to allow or deny")
		}
		if r.opc, err = v.compileRanges(at.key("opc"), c.OPC); err != nil {
			return nil, err
		}
		if r.dpc, err = v.compileRanges(at.key("dpc"), c.DPC); err != nil {
			return nil, err
		}
		if r.si, err = compileServices(at.key("si"), c.SI, allServices); err != nil {
			return nil, err
		}
		if rules = append(rules, r); c.Action == Allow {
			last.action = Deny
		}
	}
	return append(rules, last), nil
}

func (id networkID) String() string {
	if id.name == "" {
		return "main"
	}
	return id.name
}

// dynamicName names the AS of a registered key.
func dynamicName(context uint32) string { return fmt.Sprintf("dynamic-%d", context) }
