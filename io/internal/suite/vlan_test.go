package suite

import (
	"errors"
	"net/netip"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/lab"
)

const guestEnv = "LINKSET_SUITE_GUEST"

func addVLAN(h *lab.Host, cidrs ...string) error {
	vlan := &netlink.Vlan{LinkAttrs: netlink.NewLinkAttrs(), VlanId: 100}
	vlan.Name, vlan.ParentIndex = "eth1.100", h.Link("eth1").Attrs().Index
	if err := h.Netlink.LinkAdd(vlan); err != nil {
		return err
	}
	h.SetUp(vlan.Name, true)
	h.AddAddrs(vlan.Name, cidrs...)
	return nil
}

// testVLAN reports false if the kernel has no VLAN interfaces.
func testVLAN(t *testing.T, k kind) bool {
	near, far := lab.Pair(t, lab.Wire{})
	err := addVLAN(near, "198.51.100.1/24", "2001:db8:2::1/64")
	if errors.Is(err, unix.EOPNOTSUPP) {
		return false
	}
	must(t, errors.Join(err, addVLAN(far, "198.51.100.2/24", "2001:db8:2::2/64")))
	b := openBed(t, k, near, far, config(2, "eth1.100", "eth1"))
	if iface := backend.Monitor(b.Link).Snapshot().Interfaces[0]; iface.VLAN != 100 || iface.Device.Name != "eth1" {
		t.Errorf("got %+v, want VLAN 100 on eth1", iface)
	}
	peers := b.peers()
	for _, ours := range []netip.Addr{netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8:2::1")} {
		peers = append(peers, b.peer(ours.Next(), ours))
	}
	for _, p := range peers {
		b.settle(p)
		b.exchange(p, 1, 1500-p.overhead())
	}
	return true
}

func TestVLANInterface(t *testing.T) {
	each(t, allKinds, func(t *testing.T, k kind) {
		if !testVLAN(t, k) {
			t.Skip("this kernel has no VLAN interfaces: TestOnAKernelWithSCTPAndVLANs and afxdp's TestVLANOnTheWire stand in")
		}
	})
}

// User-Mode Linux has SCTP and VLANs, but no AF_XDP. The test runs itself there.
func TestOnAKernelWithSCTPAndVLANs(t *testing.T) {
	t.Parallel()
	if os.Getenv(guestEnv) != "" {
		_, err := raw.open(config(1, "lo"))
		wantError(t, err, "the kernel's own SCTP", "install sctp /bin/false")
		if !testVLAN(t, slowPath) || !testVLAN(t, overUDP) {
			t.Error("the guest has no VLAN interfaces")
		}
		return
	}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector does not fit in the guest")
	}
	self, err := os.Executable()
	must(t, err)
	guest := lab.NewHost(t, "guest").Boot()
	guest.Run("modprobe", "-d", "/run", "-a", "veth", "8021q")
	if out := guest.Run("env", guestEnv+"=1", self, "-test.v", "-test.run=^"+t.Name()+"$"); !strings.Contains(out, "--- PASS") {
		t.Error(out)
	}
}
