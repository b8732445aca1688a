package admin

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/linkset-gw/linkset/internal/text"
)

// Tables are the gateway's own parts of a status report.
var Tables = []string{"gateway", "shards", "listeners", "peers", "associations", "paths", "drops"}

// Wants tells whether a choice of tables includes any of names. No choice
// includes them all.
func Wants(tables []string, names ...string) bool {
	return len(tables) == 0 || slices.ContainsFunc(tables, func(t string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(t, name) })
	})
}

// Title is the name of a handler's table in a report and in Status.Omitted.
func (t *Table) Title() string {
	if t.Handler == t.Name {
		return t.Name
	}
	return t.Handler + " " + t.Name
}

// Render writes the chosen tables for a person to read, with every cell escaped.
func (s *Status) Render(w io.Writer, tables []string) {
	r := renderer{w: w}
	if s.Gateway != nil {
		r.gateway(s.Gateway)
	}
	// An empty table is worth a line if it was asked for, or is the main one.
	show := func(name string, rows int) bool {
		return Wants(tables, name) && (rows > 0 || len(tables) > 0 || name == "associations")
	}
	if show("shards", len(s.Shards)) {
		r.table("shards", 0, "shard core associations load memory handoffs", rows(s.Shards, func(v Shard) []string {
			return []string{num(v.Shard), num(v.Core), num(v.Associations), fmt.Sprintf("%.0f%%", 100*v.Load), size(v.MemoryBytes), num(v.Handoffs)}
		}))
	}
	if show("listeners", len(s.Listeners)) {
		r.table("listeners", 0, "port handler", rows(s.Listeners, func(v Listener) []string { return []string{num(v.Port), v.Handler} }))
	}
	if show("peers", len(s.Peers)) {
		r.table("peers", s.Omitted["peers"], "name addresses port connect associations", rows(s.Peers, func(v Peer) []string {
			port := "any"
			if v.Port != 0 {
				port = num(v.Port)
			}
			return []string{v.Name, join(v.Addresses), port, yes(v.Connect), num(v.Associations)}
		}))
	}
	if show("associations", len(s.Associations)) {
		r.table("associations", s.Omitted["associations"],
			"id peer remote port handler state age in out rtx unsent unacked held", rows(s.Associations, associationRow))
	}
	if show("paths", len(s.Associations)) {
		r.table("paths", 0, "id local remote state use rtt rto cwnd flight mtu errors", pathRows(s.Associations))
	}
	for _, t := range s.Tables {
		var columns []string
		for _, c := range t.Columns {
			columns = append(columns, strings.ReplaceAll(c, " ", "_"))
		}
		r.table(t.Title(), s.Omitted[t.Title()], strings.Join(columns, " "), rows(t.Rows, func(row map[string]string) (cells []string) {
			for _, c := range t.Columns {
				cells = append(cells, row[c])
			}
			return cells
		}))
	}
	if show("drops", len(s.Drops)) {
		r.table("drops", 0, "layer reason packets", rows(s.Drops, func(v Drop) []string { return []string{v.Layer, v.Reason, num(v.Packets)} }))
	}
}

func associationRow(a Association) []string {
	remote := ""
	if len(a.Paths) > 0 {
		primary := max(0, slices.IndexFunc(a.Paths, func(p Path) bool { return p.Primary }))
		remote = netip.AddrPortFrom(a.Paths[primary].Remote, a.RemotePort).String()
	}
	return []string{a.ID, a.Peer, remote, num(a.LocalPort), a.Handler, a.State, seconds(a.AgeSeconds, time.Second),
		num(a.MessagesIn), num(a.MessagesOut), num(a.Retransmissions), num(a.Unsent), num(a.Unacked), num(a.Undelivered)}
}

func pathRows(associations []Association) (rows [][]string) {
	for _, a := range associations {
		for _, p := range a.Paths {
			var use []string
			if p.Primary {
				use = append(use, "primary")
			}
			if p.Current {
				use = append(use, "current")
			}
			local := ""
			if p.Local.IsValid() {
				local = p.Local.String()
			}
			rows = append(rows, []string{a.ID, local, p.Remote.String(), p.State, strings.Join(use, ","),
				seconds(p.RTTSeconds, time.Microsecond), seconds(p.RTOSeconds, time.Millisecond),
				num(p.Cwnd), num(p.Flight), num(p.MTU), num(p.Errors)})
		}
	}
	return rows
}

type renderer struct {
	w       io.Writer
	started bool
}

func (r *renderer) block(rows [][]string) {
	tw := tabwriter.NewWriter(r.w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = cmp.Or(text.Escape(row[i]), "-")
		}
		fmt.Fprintln(tw, strings.Join(row, "\t"))
	}
	_ = tw.Flush() // the caller writes to memory
	r.started = true
}

func (r *renderer) gateway(g *Gateway) {
	backend := g.IO + " (" + g.Mode + ")"
	lines := [][]string{
		{"gateway", fmt.Sprintf("%s, %s for %s, pid %d", g.Version, g.State, seconds(g.UptimeSeconds, time.Second), g.PID)},
		{"io", backend},
	}
	for _, why := range g.PassedOver {
		lines = append(lines, []string{"passed over", why})
	}
	r.block(append(lines,
		[]string{"interfaces", strings.Join(g.Interfaces, ",")}, []string{"addresses", join(g.Addresses)},
		[]string{"allow", cmp.Or(join(g.Allow), "configured peers only")}, []string{"metrics", cmp.Or(g.Metrics, "off")}))
}

func (r *renderer) table(title string, omitted int, columns string, rows [][]string) {
	if r.started {
		fmt.Fprintln(r.w)
	}
	r.started = true
	if len(rows) == 0 {
		fmt.Fprintf(r.w, "%s: none\n", text.Escape(title))
		return
	}
	fmt.Fprintf(r.w, "%s:\n", text.Escape(title))
	r.block(append([][]string{strings.Fields(strings.ToUpper(columns))}, rows...))
	if omitted > 0 {
		fmt.Fprintf(r.w, "and %d more (narrow the list with a filter, or use --limit 0)\n", omitted)
	}
}

func rows[T any](items []T, cells func(T) []string) [][]string {
	all := make([][]string, len(items))
	for i, item := range items {
		all[i] = cells(item)
	}
	return all
}

func join[T fmt.Stringer](items []T) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = item.String()
	}
	return strings.Join(words, ",")
}

func num[T int | uint16 | uint64](n T) string { return fmt.Sprint(n) }

func yes(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

func seconds(s float64, precision time.Duration) string {
	return time.Duration(s * float64(time.Second)).Round(precision).String()
}

func size(bytes int) string {
	if bytes < 10<<20 {
		return fmt.Sprintf("%dKiB", (bytes+1023)>>10)
	}
	return fmt.Sprintf("%dMiB", bytes>>20)
}
