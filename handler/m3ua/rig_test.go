package m3ua_test

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/internal/swaptest"
)

const port = 2905

// rig is a gateway of two shards in virtual time. Each peer that its Config names
// has an address of its own. The accounts must balance when the test ends.
type rig struct {
	t       testing.TB
	net     *handlertest.Network
	h       *m3ua.Handler
	first   *successor
	swap    *swaptest.Handler
	gateway *handlertest.Endpoint
	addrs   map[string]netip.Addr
	hosts   map[string]*handlertest.Peer
	params  handler.Params
	logs    *observer.ObservedLogs
	// heard is every message that a scripted peer has taken.
	heard [][]byte
}

// smallBuffers makes a peer that stalls fill up after some hundred messages.
func smallBuffers(p *handler.Params) {
	p.SendBuffer, p.ReceiveWindow, p.MaxMessage = 16<<10, 8<<10, 4<<10
}

func newRig(t testing.TB, c m3ua.Config, tune ...func(*handler.Params)) *rig {
	t.Helper()
	r := &rig{
		t: t, net: handlertest.New(t), h: newHandler(t, c), params: assoc.SignalingParams(),
		addrs: map[string]netip.Addr{}, hosts: map[string]*handlertest.Peer{},
	}
	for _, f := range tune {
		f(&r.params)
	}
	var peers []handlertest.NamedPeer
	add := func(name string) {
		if !r.addrs[name].IsValid() {
			r.addrs[name] = netip.AddrFrom4([4]byte{198, 51, 100, byte(len(peers) + 1)})
			peers = append(peers, handlertest.NamedPeer{Name: name, Addrs: []netip.Addr{r.addrs[name]}})
		}
	}
	for _, as := range c.AS {
		for _, name := range as.Peers {
			add(name)
		}
	}
	add("spare")
	core, logs := observer.New(zap.InfoLevel)
	r.first = &successor{Handler: r.h}
	r.swap, r.logs = swaptest.New(r.first), logs
	r.gateway = r.net.Endpoint(handlertest.Config{
		Listen: map[uint16]handler.Handler{port: r.swap}, Peers: peers, Shards: 2, Params: &r.params, Logger: zap.New(core),
	})
	t.Cleanup(func() {
		if !t.Failed() {
			r.balance()
		}
		for _, e := range logs.FilterLevelExact(zap.ErrorLevel).All() {
			t.Errorf("logged: %s %v", e.Message, e.ContextMap())
		}
	})
	return r
}

func newHandler(t testing.TB, c m3ua.Config) *m3ua.Handler {
	t.Helper()
	h, err := m3ua.New(c)
	if err != nil {
		t.Fatal(err)
	}
	return h
}

func codes(pc int) m3ua.Codes { return m3ua.Codes(strconv.Itoa(pc)) }

// server is an AS whose routing context and point code are both n. With no peers
// given, it has one of its own name.
func server(name string, n int, peers ...string) m3ua.AS {
	if peers == nil {
		peers = []string{name}
	}
	return m3ua.AS{Name: name, Peers: peers, RoutingContext: new(uint32(n)), DPC: codes(n)}
}

// adjacent is a gateway of which we are an ASP.
func adjacent(name string, context uint32) m3ua.AS {
	return m3ua.AS{Name: name, Peers: []string{name}, Role: m3ua.RoleASP, RoutingContext: &context}
}

// basic has the AS msc, at 1, and the AS hlr, at 2, of the ASPs a, b and c.
func basic(mode m3ua.TrafficMode) m3ua.Config {
	hlr := server("hlr", 2, "a", "b", "c")
	hlr.TrafficMode = mode
	return m3ua.Config{AS: []m3ua.AS{server("msc", 1), hlr}}
}

func (r *rig) host(name string) *handlertest.Peer {
	if r.hosts[name] == nil {
		c := handlertest.PeerConfig{Params: &r.params}
		if addr, ok := r.addrs[name]; ok {
			c.Addrs = []netip.Addr{addr}
		}
		r.hosts[name] = r.net.Peer(c)
	}
	return r.hosts[name]
}

// crash ends a peer's host without a word.
func (r *rig) crash(name string) {
	r.hosts[name].Close()
	delete(r.hosts, name)
}

func (r *rig) reload(c m3ua.Config) {
	r.t.Helper()
	commit, err := r.h.Prepare(c)
	if err != nil {
		r.t.Fatal(err)
	}
	commit()
	r.net.Settle()
}

// successor is a handler as the swap sees it. Drain hides the method, so that no
// virtual time passes in a swap.
type successor struct {
	*m3ua.Handler
	Drain struct{}
	// rewrite, if set, gives the state to restore in place of the one saved.
	rewrite func(open []handler.Association) []byte
	// sessions has what Open has returned.
	sessions []handler.Session
}

func (s *successor) Open(c handler.Context, a handler.Association) handler.Session {
	s.sessions = append(s.sessions, s.Handler.Open(c, a))
	return s.sessions[len(s.sessions)-1]
}

func (s *successor) Restore(state []byte, open []handler.Association) ([]handler.Session, error) {
	if s.rewrite != nil {
		state = s.rewrite(open)
	}
	return s.Handler.Restore(state, open)
}

func (r *rig) takeOver(next *m3ua.Handler) error { return r.handOver(&successor{Handler: next}, nil) }

// handOver calls paused, if it is not nil, between Save and Restore.
func (r *rig) handOver(next *successor, paused func()) error {
	r.net.Settle()
	undo, err := r.h.Drain(context.Background())
	if err == nil {
		err = r.swap.Swap(r.net, next, paused)
	}
	if err == nil {
		r.h = next.Handler
	} else {
		undo()
	}
	r.net.Settle()
	return err
}

func (r *rig) mustTakeOver(c m3ua.Config) {
	r.t.Helper()
	if err := r.takeOver(newHandler(r.t, c)); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) command(line string) string {
	r.t.Helper()
	words := strings.Fields(line)
	out, err := r.h.Command(words[0], words[1:])
	if err != nil {
		r.t.Fatalf("%s: %v", line, err)
	}
	r.net.Settle()
	return out
}

// cell returns a cell of the status, from the first row that starts with name.
func cell(h handler.Reporter, table, name, column string) string {
	for _, t := range h.Report() {
		for _, row := range t.Rows {
			if t.Name == table && row[0] == name {
				return row[slices.Index(t.Columns, column)]
			}
		}
	}
	return "no such row"
}

func (r *rig) wantState(table, name, want string) {
	r.t.Helper()
	r.net.Settle()
	if got := cell(r.h, table, name, "state"); got != want {
		r.t.Fatalf("%s %s: the state is %q, want %q", table, name, got, want)
	}
}

// readings has each series by its name, less the prefix, and its label values in
// the order of the labels' names: "data_discarded_total no_route".
type readings map[string]int

func read(t testing.TB, c prometheus.Collector) readings {
	t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(c)
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	all := readings{}
	for _, f := range families {
		for _, m := range f.GetMetric() {
			name := strings.TrimPrefix(f.GetName(), "linkset_m3ua_")
			for _, l := range m.GetLabel() {
				name += " " + l.GetValue()
			}
			all[name] = int(cmp.Or(m.GetCounter().GetValue(), m.GetGauge().GetValue()))
		}
	}
	return all
}

func (m readings) discarded() (n int) {
	for name, v := range m {
		if strings.HasPrefix(name, "data_discarded_total ") {
			n += v
		}
	}
	return n
}

func (m readings) String() string {
	var lines []string
	for name, v := range m {
		if strings.HasPrefix(name, "data_") && v != 0 {
			lines = append(lines, fmt.Sprint(name, " ", v))
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

func (r *rig) wantMetric(series string, want int) {
	r.t.Helper()
	r.net.Settle()
	m := read(r.t, r.h)
	if got, ok := m[series]; got != want || !ok {
		r.t.Fatalf("%s is %d (present: %t), want %d; %v", series, got, ok, want, m)
	}
}

func (r *rig) balance() readings {
	r.t.Helper()
	m := read(r.t, r.h)
	in := m["data_received_total"] + m["data_copies_total"] + m["data_returned_total"]
	if out := m["data_sent_total"] + m["data_queued"] + m.discarded(); in != out {
		r.t.Fatalf("%d messages came in and %d are accounted for: %v", in, out, m)
	}
	return m
}

func same[T comparable](t testing.TB, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s:\n got %#v\nwant %#v", what, got, want)
	}
}

func (r *rig) addrsOf(name string) []netip.Addr { return []netip.Addr{r.addrs[name]} }

// shardOf takes the ID of an association as the status shows it.
func shardOf(t testing.TB, id string) int {
	t.Helper()
	n, err := strconv.ParseUint(id, 16, 64)
	if err != nil {
		t.Fatal(err)
	}
	return handler.ID(n).Shard()
}
