package node

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/internal/text"
	"github.com/linkset-gw/linkset/internal/version"
)

// loadSample is the time over which a status report measures the shards' load.
const loadSample = 100 * time.Millisecond

// report is a status report in the making.
type report struct {
	out  admin.Status
	node *Node
	*applied
	choice choice
}

func (n *Node) status(ctx context.Context, c *admin.Call) (_ admin.Reply, err error) {
	r := report{node: n, applied: n.current.Load(), out: admin.Status{Omitted: map[string]int{}}}
	if r.choice, err = r.choose(c.Filter); err != nil {
		return admin.Reply{}, err
	}
	ctx = context.WithoutCancel(ctx) // a report that has begun outlives a take-over
	// The shards go first, so that their load is not that of this report.
	for _, part := range []func(context.Context) error{r.shards, r.handlerTables, r.associations} {
		if err := part(ctx); err != nil {
			return admin.Reply{}, err
		}
	}
	if r.wants("gateway") {
		r.gateway()
	}
	if r.wants("listeners") {
		r.listeners()
	}
	return admin.Reply{Status: &r.out}, nil
}

func (r *report) wants(names ...string) bool { return admin.Wants(r.choice.Tables, names...) }

// room tells whether a table that has so many rows takes another, and counts the
// row as omitted if not.
func (r *report) room(table string, rows int) bool {
	if r.choice.Limit > 0 && rows >= r.choice.Limit {
		r.out.Omitted[table]++
		return false
	}
	return true
}

func (r *report) gateway() {
	n, info := r.node, r.node.info()
	r.out.Gateway = &admin.Gateway{
		Version: version.String(), PID: os.Getpid(), State: phase(n.phase.Load()).String(), UptimeSeconds: time.Since(n.born).Seconds(),
		IO: info.Backend, Mode: info.Mode, PassedOver: info.Passed, UDPPort: info.UDPPort,
		Interfaces: r.Interfaces, Addresses: append([]netip.Addr{}, n.monitor.Addrs()...), Allow: append([]netip.Prefix{}, n.allowed(r.Config)...),
		Metrics: n.MetricsAddr(),
	}
}

func (r *report) listeners() {
	r.out.Listeners = []admin.Listener{}
	for _, l := range r.Listeners {
		if r.choice.Port == 0 || r.choice.Port == l.Port {
			r.out.Listeners = append(r.out.Listeners, admin.Listener{Port: l.Port, Handler: r.names[l.Handler]})
		}
	}
}

func (r *report) shards(ctx context.Context) error {
	if !r.wants("shards", "drops") {
		return nil
	}
	start := time.Now()
	before, err := r.node.stats(ctx)
	if err != nil {
		return err
	}
	if r.wants("drops") {
		r.out.Drops = []admin.Drop{}
		for _, d := range r.node.snapshot(before).Drops() {
			if d.Packets > 0 {
				r.out.Drops = append(r.out.Drops, admin.Drop(d))
			}
		}
	}
	if !r.wants("shards") {
		return nil
	}
	time.Sleep(loadSample)
	after, err := r.node.stats(ctx)
	for i, s := range after {
		load := min(float64(s.Busy-before[i].Busy)/float64(time.Since(start)), 1)
		r.out.Shards = append(r.out.Shards, admin.Shard{Shard: i, Core: s.Core, Associations: s.Associations, Load: load, MemoryBytes: s.Memory, Handoffs: s.Handoffs})
	}
	return err
}

func (r *report) associations(ctx context.Context) error {
	listed := r.wants("associations", "paths")
	if listed {
		r.out.Associations = []admin.Association{}
	}
	up := map[string]int{}
	if listed || r.wants("peers") && len(r.Peers) > 0 {
		if err := r.node.visit(ctx, !listed || r.choice.named != nil, func(e *shard.Entry) {
			if e.Status.State >= assoc.Established {
				up[e.Peer]++
			}
			if listed && r.choice.association(e) && r.room("associations", len(r.out.Associations)) {
				r.out.Associations = append(r.out.Associations, r.describe(e))
			}
		}); err != nil {
			return err
		}
	}
	if r.wants("peers") {
		r.out.Peers = []admin.Peer{}
		for _, p := range r.Peers {
			if r.choice.peer(p) && r.room("peers", len(r.out.Peers)) {
				r.out.Peers = append(r.out.Peers, admin.Peer{Name: p.Name, Addresses: p.Addrs, Port: p.Port, Connect: p.Connect, Associations: up[p.Name]})
			}
		}
	}
	return nil
}

func (r *report) describe(e *shard.Entry) admin.Association {
	s := &e.Status
	a := admin.Association{
		ID: s.ID.String(), Shard: s.ID.Shard(), Peer: e.Peer, Handler: cmp.Or(r.names[e.Handler], r.nameOf(e.Handler)), State: s.State.String(),
		LocalPort: s.LocalPort, RemotePort: s.RemotePort, OutStreams: s.OutStreams, InStreams: s.InStreams,
		AgeSeconds: s.Age.Seconds(), Window: s.Window, PeerWindow: s.PeerWindow,
		Unsent: s.Unsent, Unacked: s.Unacked, Undelivered: s.Undelivered,
		MessagesIn: s.MessagesIn, MessagesOut: s.MessagesOut, Retransmissions: s.Retransmissions, Checksum: "crc32c",
	}
	if s.Adler32 {
		a.Checksum = "adler32"
	}
	for _, p := range s.Paths {
		a.Paths = append(a.Paths, admin.Path{
			Local: p.Local, Remote: p.Remote, State: p.State.String(), Primary: p.Primary, Current: p.Current,
			RTTSeconds: p.SRTT.Seconds(), RTOSeconds: p.RTO.Seconds(), Cwnd: p.Cwnd, Flight: p.Flight, MTU: p.MTU, Errors: p.Errors,
		})
	}
	return a
}

func (r *report) handlerTables(ctx context.Context) error {
	known := slices.Clone(admin.Tables)
	unknown := func(name string) bool { return !admin.Wants([]string{name}, known...) }
	if len(r.choice.Tables) > 0 && !slices.ContainsFunc(r.choice.Tables, unknown) {
		return nil
	}
	for _, h := range r.all {
		reporter, ok := h.(handler.Reporter)
		if !ok {
			continue
		}
		tables, err := control(ctx, r.node, h, func() ([]handler.Table, error) { return reporter.Report(), nil })
		if err != nil {
			return err
		}
		for _, t := range tables {
			if known = append(known, r.names[h], t.Name); r.wants(r.names[h], t.Name) {
				r.table(r.names[h], t)
			}
		}
	}
	if i := slices.IndexFunc(r.choice.Tables, unknown); i >= 0 {
		name := r.choice.Tables[i]
		slices.Sort(known)
		return fmt.Errorf("there is no table %q (%s)", name, text.Suggest(name, slices.Compact(known)))
	}
	return nil
}

func (r *report) table(owner string, from handler.Table) {
	t := admin.Table{Handler: owner, Name: from.Name, Columns: from.Columns, Rows: []map[string]string{}}
	title, match := t.Title(), strings.ToLower(r.choice.Match)
	for _, cells := range from.Rows {
		if match != "" && !strings.Contains(strings.ToLower(strings.Join(cells, " ")), match) || !r.room(title, len(t.Rows)) {
			continue
		}
		row := map[string]string{}
		for i, cell := range cells[:min(len(cells), len(t.Columns))] {
			row[t.Columns[i]] = cell
		}
		t.Rows = append(t.Rows, row)
	}
	r.out.Tables = append(r.out.Tables, t)
}
