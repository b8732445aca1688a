package hostcheck

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/lab"
)

func TestEachFindingHasItsCure(t *testing.T) {
	type change func(*Host, *Interface)
	kernel := func(h *Host, _ *Interface) { h.KernelSCTP = true }
	program := func(_ *Host, i *Interface) { i.Device.XDPProgram = 7 }
	for _, c := range []struct {
		io     string
		change change
		grade  Grade
		cure   string
	}{
		{"auto", func(*Host, *Interface) {}, OK, ""},
		{"udp", func(h *Host, _ *Interface) { h.Capabilities, h.KernelSCTP = 0, true }, OK, ""},
		{"raw", func(h *Host, _ *Interface) { h.Capabilities = 0 }, Fail, "setcap cap_net_raw+ep '/opt/my gateway'"},
		{"auto", func(h *Host, _ *Interface) { h.Capabilities = 1 << unix.CAP_NET_RAW }, Warn, "cap_bpf"},
		{"afxdp", func(h *Host, _ *Interface) { h.Capabilities &^= 1 << unix.CAP_IPC_LOCK }, Fail, "cap_ipc_lock"},
		{"afxdp", kernel, OK, ""},
		{"auto", kernel, Warn, "install sctp /bin/false"},
		{"raw", kernel, Fail, "install sctp /bin/false"},
		{"auto", func(h *Host, i *Interface) { kernel(h, i); program(h, i) }, Fail, "install sctp /bin/false"},
		{"afxdp", func(h *Host, _ *Interface) { h.KernelPorts = []uint16{2905} }, Fail, "sport = :2905"},
		{"auto", program, Warn, "ip link set eth1 xdp off"},
		{"afxdp", program, Fail, "ip link set eth1 xdp off"},
		{"raw", program, OK, ""},
		{"auto", func(_ *Host, i *Interface) { i.Exists = false }, Fail, "ip -brief address"},
		{"auto", func(_ *Host, i *Interface) { i.Addrs = nil }, Fail, "ip address add"},
		{"auto", func(_ *Host, i *Interface) { i.Up = false }, Warn, "ip link set eth1 up"},
		{"auto", func(_ *Host, i *Interface) { i.MTU = 1000 }, Warn, "ip link set eth1 mtu 1500"},
		{"auto", func(h *Host, i *Interface) { h.Kernel, i.MTU = [2]int{6, 1}, 9000 }, Warn, "mtu 1500"},
		{"auto", func(h *Host, i *Interface) { h.Kernel, i.MTU = [2]int{6, 12}, 9000 }, OK, ""},
		{"afxdp", func(h *Host, _ *Interface) {
			h.Capabilities, h.LockedMemory = h.Capabilities&^(1<<unix.CAP_IPC_LOCK), 40<<20
		}, OK, ""},
		{"auto", func(_ *Host, i *Interface) { i.Device.Queues = 16 }, Warn, "ethtool -L eth1 combined 2"},
		{"auto", func(_ *Host, i *Interface) { i.Device.Driver = "e1000e" }, Warn, ""},
		{"auto", func(_ *Host, i *Interface) { i.VLAN, i.Device.StripsVLAN = true, true }, Warn, "ethtool -K eth1 rxvlan off"},
		{"auto", func(_ *Host, i *Interface) { i.Device.Kind = "bond" }, Warn, "ip link delete eth1"},
		{"auto", func(_ *Host, i *Interface) { i.Master, i.Addrs = "bond0", nil }, Fail, "--iface bond0"},
	} {
		h := &Host{Program: "/opt/my gateway", Capabilities: ^uint64(0), LockedMemory: 64 << 10, Interfaces: []Interface{{
			Name: "eth1", Exists: true, Up: true, Carrier: true, MTU: 1500, Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.1")},
			Device: Device{Name: "eth1", Kind: "device", Driver: "ice", Queues: 2},
		}}}
		c.change(h, &h.Interfaces[0])
		findings := Judge(h, Plan{IO: c.io, Shards: 2, Ports: []uint16{2905}})
		worse := func(f Finding) bool { return f.Grade != c.grade && (f.Grade == Fail || c.grade == OK) }
		cured := func(f Finding) bool { return f.Grade == c.grade && strings.Contains(f.Cure, c.cure) }
		if slices.ContainsFunc(findings, worse) || !slices.ContainsFunc(findings, cured) {
			t.Errorf("%s: want %s with %q, got %+v", c.io, c.grade, c.cure, findings)
		}
	}
}

func TestKernelEndpoints(t *testing.T) {
	const table = ` ENDPT     SOCK   STY SST HBKT LPORT   UID INODE LADDRS
0000000060a1c200 0000000060b2e000 2   10  25   2905      0  1234 192.0.2.1 
0000000060a1c400 0000000060b2e800 0   10  12   3868      0  1240 0.0.0.0 
`
	if got := parseEndpoints(table); !slices.Equal(got, []uint16{2905, 3868}) {
		t.Errorf("got %v", got)
	}
}

func TestGather(t *testing.T) {
	gw, _ := lab.Pair(t, lab.Wire{Queues: 2, MTU: 2000})
	// Not every kernel can make a VLAN, so this one exists only as a description.
	parent := gw.Link("eth1")
	vlan := &netlink.Vlan{LinkAttrs: netlink.LinkAttrs{Name: "tagged", Index: 999, ParentIndex: parent.Attrs().Index, NetNsID: -1}, VlanId: 5}
	var h *Host
	var tagged Interface
	gw.Do(func() (err error) { h, err = Gather([]string{"eth1", "eth9"}); return err })
	gw.Do(func() (err error) { tagged, err = describe(vlan, []netlink.Link{parent, vlan}); return err })
	eth1 := h.Interfaces[0]
	if d := eth1.Device; !eth1.Up || eth1.MTU != 2000 || len(eth1.Addrs) != 2 || d.Driver != "veth" || d.Queues != 2 || d.XDPProgram != 0 {
		t.Errorf("eth1 is %+v", eth1)
	}
	if !tagged.VLAN || tagged.Up || tagged.Device.Name != "eth1" || !tagged.Device.StripsVLAN {
		t.Errorf("the VLAN is %+v", tagged)
	}
	if h.Interfaces[1].Exists || h.Kernel[0] < 4 || h.Capabilities&(1<<unix.CAP_NET_ADMIN) == 0 {
		t.Errorf("the host is %+v", h)
	}
}
