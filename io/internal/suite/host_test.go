package suite

import (
	"errors"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/afxdp"
	"github.com/linkset-gw/linkset/io/link"
)

func TestLinkGoesDownAndUp(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 2, lab.Wire{})
		p, monitor := b.peer(theirs4, ours4), backend.Monitor(b.Link)
		var routed atomic.Bool
		routed.Store(true)
		monitor.OnChange(func() {
			_, ok := monitor.Route(theirs4)
			routed.Store(ok)
		})
		for _, host := range []*lab.Host{b.near, b.far} { // switched off here, then no carrier
			b.settle(p)
			host.SetUp("eth1", false)
			b.until("the route to go", func() bool {
				b.send(0, p.to(outbound(1, 20)))
				return !routed.Load()
			})
			host.SetUp("eth1", true)
			b.until("the route to return", routed.Load)
		}
		b.settle(p)
		b.wantFramesHome()
	})
}

func TestAddressComesAndGoes(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 2, lab.Wire{})
		for _, p := range b.peers() {
			first := p.gateway
			p.gateway = p.addr.Next()
			cidr := netip.PrefixFrom(p.gateway, p.gateway.BitLen()).String()
			b.near.AddAddrs("eth1", cidr)
			b.settle(p)
			addr, err := netlink.ParseAddr(cidr)
			must(t, err)
			must(t, b.near.Netlink.AddrDel(b.near.Link("eth1"), addr))
			refused := b.count("send_no_route")
			b.until("the address to be given up", func() bool {
				b.send(0, p.to(outbound(1, 20)))
				return b.count("send_no_route") > refused && len(backend.Monitor(b.Link).Addrs()) == 2
			})
			p.gateway = first
			b.settle(p)
		}
	})
}

func TestMTUIsRaised(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 1, lab.Wire{})
		p := b.peer(theirs4, ours4)
		for _, h := range []*lab.Host{b.near, b.far} {
			must(t, h.Netlink.LinkSetMTU(h.Link("eth1"), 9000))
		}
		b.until("a jumbo packet to leave", func() bool {
			b.send(0, p.to(outbound(1, 8000)))
			_, ok := p.read()
			return ok
		})
		b.settle(p)
		b.exchange(p, 0, 8000)
	})
}

func descriptors(t *testing.T) int {
	open, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	return len(open)
}

// Descriptors are counted for the whole process, so this test runs alone.
func TestInterfaceIsRemade(t *testing.T) {
	for _, k := range allKinds {
		t.Run(string(k), func(t *testing.T) {
			near, far := lab.Pair(t, lab.Wire{})
			p := newPeer(t, k, far, theirs4, ours4)
			closed := descriptors(t)
			b := openBed(t, k, near, far, config(2, "eth1"))
			b.settle(p)
			open := descriptors(t)
			for _, index := range []string{"50", "50"} { // a new index, then the same again
				must(t, near.Netlink.LinkDel(near.Link("eth1")))
				ip(t, near, "link", "add", "eth1", "index", index, "up", "type", "veth", "peer", "name", "eth1", "netns", far.Path())
				far.SetUp("eth1", true)
				near.AddAddrs("eth1", lab.Gateway4+"/24", lab.Gateway6+"/64")
				far.AddAddrs("eth1", lab.Peer4+"/24")
				b.settle(p)
				b.exchange(p, 1, 100)
			}
			b.wantFramesHome()
			b.until("the old descriptors to be closed", func() bool { return descriptors(t) <= open })
			must(t, b.Close())
			b.wantNoProgram()
			if n := descriptors(t); n > closed {
				t.Errorf("%d descriptors are left", n-closed)
			}
		})
	}
}

func (b *bed) wantNoProgram() {
	b.t.Helper()
	lab.Wait(b.t, "the XDP program to go", func() bool {
		xdp := b.near.Link("eth1").Attrs().Xdp
		return xdp == nil || !xdp.Attached
	})
}

func TestRestartAfterKill(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		near, far := lab.Pair(t, lab.Wire{})
		p, cfg := newPeer(t, k, far, theirs4, ours4), config(2, "eth1")
		c := startChild(t, near, k, k.capabilities(), nil)
		c.do(order{Step: "open", Config: cfg})
		c.do(order{Step: "echo"})
		p.echoed(inbound(1, 100))
		c.Kill()
		b := openBed(t, k, near, far, cfg)
		b.settle(p)
		must(t, b.Close())
		b.wantNoProgram()
	})
}

func TestEachCapabilityIsNamed(t *testing.T) {
	each(t, []kind{generic, raw}, func(t *testing.T, k kind) {
		near, _ := lab.Pair(t, lab.Wire{})
		for name := range k.capabilities() {
			fewer := k.capabilities()
			delete(fewer, name)
			c := startChild(t, near, k, fewer, nil)
			c.ask(order{Step: "open", Config: config(1, "eth1")})
			c.Expect(`^failed \(permission: true\): .*` + name + `.*\n\z`)
			c.Kill()
		}
	})
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "\n") {
			t.Errorf("got %v, want one line with %q", err, part)
		}
	}
}

// refusal opens a link and serves ourPort, and returns what stopped that.
func refusal(h *lab.Host, open func(link.Config) (link.Link, error), cfg link.Config) (err error) {
	h.Do(func() error {
		var l link.Link
		if l, err = open(cfg); err != nil {
			return nil
		}
		err = l.Serve(ourPort)
		return l.Close()
	})
	return err
}

func TestErrorsNameCauseAndCure(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		b := newBed(t, k, 2, lab.Wire{})
		lab.Connect(lab.End{Host: b.near, Name: "eth2"}, lab.End{Host: b.far, Name: "eth2"}, lab.Wire{})
		wantError(t, refusal(b.near, k.open, config(1, "eth9")), "eth9: no such interface (have lo, eth1, eth2)")
		wantError(t, refusal(b.near, k.open, config(1, "eth1", "eth2")), "eth2: no address", "ip address add")
		wantError(t, refusal(b.near, k.open, config(1)), "name at least one")
		wantError(t, refusal(b.near, k.open, config(0, "eth1")), "from 1 to 64")
		wantError(t, refusal(b.near, k.open, link.Config{Interfaces: []string{"eth1"}, Shards: 1, Steering: link.NewSteering(2)}), "NewSteering(1)")
		wantError(t, b.Serve(0), "reserved")

		if k.xdp() {
			wantError(t, refusal(b.near, k.open, config(1, "eth1")), "eth1", "another XDP program", "take it over")
			wantError(t, refusal(b.near, k.open, config(1, "lo")), "lo: AF_XDP needs an Ethernet interface")
		}
		err := refusal(b.near, k.rival().open, config(2, "eth1"))
		if wantError(t, err, "stop", "choose another"); !errors.Is(err, unix.EADDRINUSE) {
			t.Errorf("got %v, want EADDRINUSE", err)
		}
		b.exchange(b.peer(theirs4, ours4), 1, 100) // none of which disturbed the first
	})
}

func TestModeSelection(t *testing.T) {
	t.Parallel()
	in := func(mode afxdp.Mode) func(link.Config) (link.Link, error) {
		return func(cfg link.Config) (link.Link, error) { return afxdp.Open(cfg, mode) }
	}
	granted := func(h *lab.Host, iface, mode string, reasons ...string) {
		t.Helper()
		var info link.Info
		h.Do(func() error {
			l, err := afxdp.Open(config(1, iface), afxdp.Auto)
			if err != nil {
				return err
			}
			info = l.Info()
			return l.Close()
		})
		if info.Mode != mode || len(info.Passed) != len(reasons) {
			t.Fatalf("%s: got %+v, want %s for %d reasons", iface, info, mode, len(reasons))
		}
		for i, reason := range reasons {
			wantError(t, errors.New(info.Passed[i]), reason)
		}
	}
	near, far := lab.Pair(t, lab.Wire{Queues: 2})
	wantError(t, refusal(near, in(afxdp.ZeroCopy), config(1, "eth1")), "no zero-copy", "use a copy mode")
	granted(near, "eth1", "copy, driver XDP", "zero-copy: veth has none")
	lab.Connect(lab.End{Host: near, Name: "eth2", Addrs: []string{"198.51.100.1/25"}}, lab.End{Host: far, Name: "eth2"}, lab.Wire{})
	granted(near, "eth2", "copy, generic XDP", "zero-copy: veth has none", "driver XDP: slower")
	near.Bridge("br0", nil, "198.51.100.129/25") // a bridge has no XDP of its own
	wantError(t, refusal(near, in(afxdp.Driver), config(1, "br0")), "the driver refuses XDP", "generic")
	granted(near, "br0", "copy, generic XDP", "zero-copy: the driver refuses XDP", "driver XDP: the driver refuses XDP")
}
