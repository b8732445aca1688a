package m3ua

import (
	"cmp"
	"slices"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

func (l *layout) addServers(c *Config) error {
	for i := range c.AS {
		as, at := &c.AS[i], keyPath{"as"}.index(i)
		_, taken := l.serverIndex[as.Name]
		if err := cmp.Or(checkName(at.key("name"), as.Name, taken), checkServer(at, as)); err != nil {
			return err
		}
		n := l.network(as.Network)
		if n == nil {
			return at.key("network").errorf("no network is named %q; add it to networks, or leave this key out for the main one", as.Network)
		}
		s := &serverSpec{
			serverID: serverID{
				name: as.Name, network: n.networkID, role: as.Role, local: as.Local, mate: as.Mate, mode: as.TrafficMode,
				context: wire.From(as.RoutingContext), ownContext: wire.From(as.OwnRoutingContext),
			},
			peers: slices.Clone(as.Peers), minActive: max(as.MinActive, 1), standby: as.Standby,
		}
		if as.Recovery != nil {
			s.recovery = *as.Recovery
		} else if !s.gateway() {
			s.recovery = l.timers.Recovery
		}
		if err := cmp.Or(n.addKeys(at, as, s), l.addMembers(at, s)); err != nil {
			return err
		}
		l.serverIndex[s.name] = len(l.servers)
		l.servers = append(l.servers, s)
	}
	return nil
}

// checkServer finds the settings of an AS that contradict one another.
func checkServer(at keyPath, as *AS) error {
	if err := cmp.Or(checkEnum(at.key("role"), as.Role, roleNames), checkEnum(at.key("traffic-mode"), as.TrafficMode, modeNames)); err != nil {
		return err
	}
	const needsAsker = "applies only where we send requests; set role to asp, ipsp or ipsp-double, or remove it"
	double := as.Role == RoleIPSPDouble
	for _, c := range []struct {
		wrong        bool
		key, problem string
	}{
		{as.Local && len(as.Peers) > 0, "peers", "a local AS has no peers; remove them, or remove local"},
		{!as.Local && len(as.Peers) == 0, "peers", "an AS needs members; name its peers, or set local: true"},
		{as.Local && as.Role != RoleSGP, "role", "a local AS has no role; remove it"},
		{as.Mate && as.Role > RoleASP, "mate", "a mate is a gateway; set role to asp on one side and sgp on the other"},
		{as.MinActive < 0, "min-active", "is negative; give a count of ASPs"},
		{as.MinActive > 1 && as.Role != RoleASP && as.TrafficMode < Loadshare, "min-active", "needs several active ASPs; set traffic-mode to loadshare or broadcast"},
		{as.Register != nil && !as.Role.asks(), "register", needsAsker},
		{as.Standby && !as.Role.asks(), "standby", needsAsker},
		{as.OwnRoutingContext != nil && !double, "own-routing-context", "applies only to the role ipsp-double; use routing-context"},
		{as.Register != nil && !double && as.RoutingContext != nil, "routing-context", "the peer chooses the routing context of a key that we register; remove one of the two"},
		{as.Register != nil && as.OwnRoutingContext != nil, "own-routing-context", "the peer chooses the routing context of a key that we register; remove one of the two"},
	} {
		if c.wrong {
			return at.key(c.key).errorf("%s", c.problem)
		}
	}
	if as.Recovery != nil {
		return checkTimer(at.key("recovery"), *as.Recovery)
	}
	return nil
}

func (n *networkSpec) addKeys(at keyPath, as *AS, s *serverSpec) (err error) {
	if as.Register != nil {
		if s.registerKey, err = n.variant.compileKey(at.key("register"), *as.Register); err != nil {
			return err
		}
		s.register = s.registerKey.format(n.variant)
	}
	if as.DPC == "" && len(as.OPC)+len(as.SI) == 0 {
		return nil
	}
	k, err := n.variant.compileKey(at, Key{as.DPC, as.OPC, as.SI})
	if err != nil {
		return err
	}
	for _, o := range n.keys[k.dpc] {
		if k.overlaps(o.keys[0]) && k.precision() == o.keys[0].precision() {
			return at.key("dpc").errorf("AS %q takes the same traffic (%s); tell the two apart by opc or si, or use routes with priorities",
				o.name, o.keys[0].format(n.variant))
		}
	}
	s.keys, n.keys[k.dpc] = []key{k}, append(n.keys[k.dpc], s)
	return nil
}

func (l *layout) peer(name string) *peerSpec {
	if l.peers[name] == nil {
		l.peers[name] = &peerSpec{}
	}
	return l.peers[name]
}

func (l *layout) addMembers(at keyPath, s *serverSpec) error {
	for i, name := range s.peers {
		if err := checkName(at.key("peers").index(i), name, slices.Contains(s.peers[:i], name)); err != nil {
			return err
		}
		p := l.peer(name)
		for _, o := range p.servers {
			if o.role != s.role {
				return at.key("role").errorf("peer %q is also in AS %q, whose role is %v; a peer has one role", name, o.name, o.role)
			}
			if key := o.clash(s); key != "" {
				return at.key(key).errorf("peer %q is also in AS %q; give each of the two a %s of its own", name, o.name, key)
			}
		}
		p.role, p.servers = s.role, append(p.servers, s)
	}
	return nil
}

// clash names the key that fails to tell two ASs apart on one association.
func (s *serverSpec) clash(o *serverSpec) string {
	same := func(a, b wire.Optional) bool {
		return a == b && (a.Set || s.register == o.register) || !a.Set && s.register == "" || !b.Set && o.register == ""
	}
	switch {
	case s.role != RoleIPSPDouble && same(s.context, o.context),
		s.role == RoleIPSPDouble && (!s.context.Set || !o.context.Set || s.context == o.context):
		return "routing-context"
	case s.role == RoleIPSPDouble && same(s.ownContext, o.ownContext):
		return "own-routing-context"
	}
	return ""
}
