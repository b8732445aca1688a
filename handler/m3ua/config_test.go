package m3ua_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler/m3ua"
)

func TestPointCodes(t *testing.T) {
	for _, c := range []struct {
		variant m3ua.Variant
		want    m3ua.PointCode
		texts   []string // the first is how it is written
	}{
		{m3ua.ITU, 4283, []string{"2-23-3", "2.23.3", "02-023-03", "4283", "04283", "0x10bb", "0X10BB", " 4283 "}},
		{m3ua.ITU, 16383, []string{"7-255-7"}},
		{m3ua.ANSI, 0xf50a01, []string{"245-10-1", "245.010.001"}},
		{m3ua.Japan, 0xffff, []string{"127-15-31", "65535"}},
	} {
		for _, text := range c.texts {
			if got, err := c.variant.Parse(text); got != c.want || err != nil {
				t.Errorf("%v %q: %d, %v", c.variant, text, got, err)
			}
		}
		if got := c.variant.Format(c.want); got != c.texts[0] {
			t.Errorf("%v %d is written %q", c.variant, c.want, got)
		}
	}
	for variant, texts := range map[m3ua.Variant][]string{
		m3ua.ITU:   {"", "8-0-0", "0-256-0", "0-0-8", "16384", "-1", "1-2", "1-2-3-4", "2-23-*", "0b1", "1_0", "default"},
		m3ua.ANSI:  {"256-0-0", "16777216"},
		m3ua.Japan: {"128-0-0", "65536"},
	} {
		for _, text := range texts {
			if pc, err := variant.Parse(text); err == nil {
				t.Errorf("%v %q is read as %d", variant, text, pc)
			}
		}
	}
}

func TestNamesInAnyLetterCase(t *testing.T) {
	var (
		role m3ua.Role
		mode m3ua.TrafficMode
		si   m3ua.Service
	)
	err := errors.Join(role.UnmarshalText([]byte("IPSP-Double")), mode.UnmarshalText([]byte("LoadShare")), si.UnmarshalText([]byte("ISUP")))
	if err != nil || role != m3ua.RoleIPSPDouble || mode != m3ua.Loadshare || si != m3ua.ISUP {
		t.Error(role, mode, si, err)
	}
	if err := mode.UnmarshalText(nil); err == nil || !strings.Contains(err.Error(), "override, loadshare, broadcast") {
		t.Error(err)
	}
}

func TestFaultsNameTheirKey(t *testing.T) {
	route := func(routes ...m3ua.Route) func(*m3ua.Config) { return func(c *m3ua.Config) { c.Routes = routes } }
	for want, spoil := range map[string]func(*m3ua.Config){
		`as.1.name: "msc" is listed twice`:                func(c *m3ua.Config) { c.AS[1].Name = "msc" },
		`as.1.dpc: AS "msc" takes the same traffic`:       func(c *m3ua.Config) { c.AS[1].DPC = "0-0-1" },
		`as.1.dpc: "9-9-9" is no ITU point code`:          func(c *m3ua.Config) { c.AS[1].DPC = "9-9-9" },
		"as.1.dpc: a routing key needs a point code":      func(c *m3ua.Config) { c.AS[1].DPC, c.AS[1].SI = "", []m3ua.Service{3} },
		"as.1.peers: an AS needs members":                 func(c *m3ua.Config) { c.AS[1].Peers = nil },
		"as.1.peers: a local AS has no peers":             func(c *m3ua.Config) { c.AS[1].Local = true },
		`as.1.routing-context: peer "msc" is also in AS`:  func(c *m3ua.Config) { c.AS[1].Peers, c.AS[1].RoutingContext = []string{"msc"}, nil },
		`as.1.role: peer "msc" is also in AS`:             func(c *m3ua.Config) { c.AS[1].Peers, c.AS[1].Role = []string{"msc"}, m3ua.RoleASP },
		"as.1.min-active: needs several active ASPs":      func(c *m3ua.Config) { c.AS[1].MinActive = 2 },
		"as.0.standby: applies only where we send":        func(c *m3ua.Config) { c.AS[0].Standby = true },
		"as.0.traffic-mode: 9 is out of range":            func(c *m3ua.Config) { c.AS[0].TrafficMode = 9 },
		`as.0.network: no network is named "x"`:           func(c *m3ua.Config) { c.AS[0].Network = "x" },
		"timers.ack: 2ns is out of range":                 func(c *m3ua.Config) { c.Timers.Ack = 2 * time.Nanosecond },
		"queue-limit: -1 is negative":                     func(c *m3ua.Config) { c.QueueLimit = -1 },
		"dynamic-screening.0.action: a rule needs":        func(c *m3ua.Config) { c.DynamicScreening = []m3ua.Rule{{}} },
		`routes.0.via: no AS is named "x" (have hlr, msc`: route(m3ua.Route{DPC: "5", Via: "x"}),
		`routes.0.dpc: "2-23-3/11" has bits set beyond`:   route(m3ua.Route{DPC: "2-23-3/11", Via: "hlr"}),
		"routes.1.dpc: the route to 0-0-5 via":            route(m3ua.Route{DPC: "5", Via: "hlr"}, m3ua.Route{DPC: "0.0.5", Via: "hlr"}),
	} {
		c := basic(0)
		spoil(&c)
		if err := c.Validate(); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v\nwant %s", err, want)
		}
	}
	c := basic(0)
	var fault interface{ KeyPath() []string }
	if err := c.CheckPeers([]string{"msc", "a", "c"}); !errors.As(err, &fault) {
		t.Fatal(err)
	}
	same(t, "the path", fault.KeyPath(), "as", "1", "peers", "1")
}
