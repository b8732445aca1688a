package m3ua

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
)

// Command implements [handler.Commander]:
//
//	block ASP
//	unblock ASP
//	route POINTCODE [opc=POINTCODE] [si=SI] [sls=N] [network=NAME] [from=AS]
//
// An ASP is named as in the table asps, or if dynamic by its address alone.
func (h *Handler) Command(name string, args []string) (string, error) {
	switch name {
	case "block", "unblock":
		if len(args) != 1 {
			return "", fmt.Errorf("%s takes one ASP, by its name or its address", name)
		}
		return h.block(args[0], name == "block")
	case "route":
		return h.explain(args)
	}
	return "", errors.ErrUnsupported
}

func (h *Handler) block(name string, on bool) (string, error) {
	var (
		links []*link
		known []string
	)
	addr, err := netip.ParseAddr(name)
	if err == nil {
		name = addr.String()
	}
	for _, l := range h.links {
		if l.name == name || l.user == nil && l.peer == "" && l.address().Addr() == addr {
			links = append(links, l)
		}
		known = append(known, l.name)
	}
	if links == nil && (name == "" || h.layout.peers[name] == nil) && !h.blocked[name] {
		return "", fmt.Errorf("no ASP is named %q (%s); see the table asps in the status", name, listing(known))
	}
	if on {
		h.blocked[name] = true
	} else {
		delete(h.blocked, name)
	}
	state := "unblocked: it may become active again"
	for _, l := range links {
		if l.user != nil {
			l.volunteer()
		} else if on {
			for _, m := range l.members {
				m.suspend()
			}
		}
		if l.touch(); l.blocked() {
			state = "still blocked by another name: unblock both its address and its address with the port"
		}
	}
	if on {
		state = "blocked: it gets no traffic and may not become active"
	}
	h.settle()
	h.log.Info("M3UA ASP block changed by the operator", zap.String("peer", name), zap.Bool("blocked", on))
	return fmt.Sprintf("%s is %s\n", name, state), nil
}

const routeUsage = "write: route POINTCODE [opc=POINTCODE] [si=SI] [sls=N] [network=NAME] [from=AS]"

// parseQuery reads the arguments of the command route.
func (h *Handler) parseQuery(args []string) (n *network, q query, err error) {
	if len(args) == 0 {
		return nil, q, errors.New("a point code is missing; " + routeUsage)
	}
	opts := map[string]string{}
	for _, arg := range args[1:] {
		name, value, _ := strings.Cut(arg, "=")
		if !slices.Contains([]string{"opc", "si", "sls", "network", "from"}, name) || value == "" {
			return nil, q, fmt.Errorf("%q is not understood; %s", arg, routeUsage)
		}
		opts[name] = value
	}
	n, q = h.networks[0], query{from: anyASP, si: ISUP, anyKey: opts["opc"] == "" && opts["si"] == ""}
	if name := opts["network"]; name != "" {
		i := slices.IndexFunc(h.networks, func(n *network) bool { return n.String() == name })
		if i < 0 {
			return nil, q, fmt.Errorf("no network is named %q; see the table ases in the status", name)
		}
		n = h.networks[i]
	}
	if name := opts["from"]; name != "" {
		servers := h.sortedServers()
		i := slices.IndexFunc(servers, func(s *server) bool { return s.name == name })
		if i < 0 {
			return nil, q, fmt.Errorf("no AS is named %q; see the table ases in the status", name)
		}
		q.from, n = servers[i], servers[i].net
	}
	if text := opts["sls"]; text != "" {
		sls, ok := parseNumber(text)
		if q.sls = uint8(sls); !ok || sls > 255 {
			return nil, q, fmt.Errorf("%q is no SLS; use 0 to 255", text)
		}
	}
	if text := opts["si"]; text != "" {
		err = q.si.UnmarshalText([]byte(text))
	}
	if text := opts["opc"]; text != "" && err == nil {
		q.opc, err = n.parse(text)
	}
	if err == nil {
		q.dpc, err = n.parse(args[0])
	}
	return n, q, err
}

// parse reads any point code that the network carries.
func (n *network) parse(text string) (PointCode, error) {
	if pc, ok := parseNumber(text); ok && pc>>n.bits == 0 {
		return PointCode(pc), nil
	}
	return n.variant.Parse(text)
}

// explain tells which way a message would take, and why.
func (h *Handler) explain(args []string) (string, error) {
	n, q, err := h.parseQuery(args)
	if err != nil {
		return "", err
	}
	var out strings.Builder
	t, answer := n.table.Load(), q
	chosen := t.find(&answer)
	fmt.Fprintf(&out, "%s (%d) ", n.variant.Format(q.dpc), q.dpc)
	switch {
	case chosen == nil:
		out.WriteString("is unreachable\n")
	case chosen.flow == direct:
		fmt.Fprintf(&out, "goes to AS %s, and with SLS %d to %s\n", chosen.server.name, q.sls, chosen.owners[q.sls].link.name)
	case chosen.flow == fanout:
		fmt.Fprintf(&out, "goes to every active ASP of AS %s\n", chosen.server.name)
	default:
		fmt.Fprintf(&out, "is queued for AS %s\n", chosen.server.name)
	}
	verdict := func(s *server, keyed bool) string {
		if chosen != nil && s == chosen.server && keyed == answer.keyed {
			return "chosen; " + q.reason(s, keyed)
		}
		return q.reason(s, keyed)
	}
	length, hidden := out.Len(), false
	for _, b := range t.bindingsOf(q.dpc) {
		why := "the OPC or the SI does not match"
		if q.anyKey || b.matches(q.opc, q.si) {
			why, hidden = verdict(b.server, true), true
		}
		fmt.Fprintf(&out, "  key %s of AS %s: %s\n", b.format(n.variant), b.server.name, why)
	}
	shown := -1
	for _, index := range []*route.Index{&t.routes.all, &t.routes.mates} {
		set, mask, ok := index.Find(uint32(q.dpc))
		if !ok || int(mask) == shown {
			continue
		}
		shown = int(mask)
		for _, hop := range t.routes.sets[set] {
			s := t.servers[hop.server]
			why := verdict(s, false)
			if hidden && mask != 0 && !hop.mate {
				why = "not used, since the point code has a routing key"
			}
			fmt.Fprintf(&out, "  route %s via %s, priority %d: %s\n", n.variant.formatRange(route.Around(uint32(q.dpc), mask)), s.name, hop.priority, why)
		}
	}
	if out.Len() == length {
		out.WriteString("  no routing key or route covers it\n")
	}
	return out.String(), nil
}

// reason says why s is, or is not, a way for q.
func (q *query) reason(s *server, keyed bool) string {
	switch p, state := q.judge(s, keyed); {
	case q.barred(s, keyed):
		return "it would turn the message back"
	case p.flow == closed || state == available:
		return "the AS is " + s.state.String()
	case state == unaudited:
		return "the gateway has yet to answer our DAUD"
	case state == restricted:
		return "the peer sent DRST"
	}
	return "the peer sent DUNA"
}
