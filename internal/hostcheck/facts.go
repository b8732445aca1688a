// Package hostcheck examines the host for what would stop or slow a gateway,
// and names the command that cures each finding. It changes nothing.
package hostcheck

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/backend"
)

// Host is what was found. Gather fills it; Judge only reads it.
type Host struct {
	// Program is the path of the executable.
	Program string
	// Kernel is the major and minor number of its release.
	Kernel [2]int
	// Capabilities is the effective set, a bit for each.
	Capabilities uint64
	// LockedMemory is RLIMIT_MEMLOCK.
	LockedMemory uint64
	KernelSCTP   bool
	// KernelPorts are the ports bound by kernel SCTP sockets.
	KernelPorts []uint16
	// Names lists every interface; Interfaces describes those that were asked for.
	Names      []string
	Interfaces []Interface
}

// Interface is one that the gateway would serve.
type Interface struct {
	Name                string
	Exists, Up, Carrier bool
	Addrs               []netip.Addr
	MTU                 int
	VLAN                bool
	// Master is the bond or bridge that the interface is a member of.
	Master string
	// Device carries the frames: a VLAN's parent, or else the interface itself.
	Device Device
}

// Device is where the XDP program would be attached.
type Device struct {
	Name, Kind, Driver string
	Queues             int
	// StripsVLAN is set while the device takes tags off received frames.
	StripsVLAN bool
	// XDPProgram is the ID of the attached program, or zero.
	XDPProgram uint32
	// Members are the interfaces of a bond.
	Members []string
}

// Interfaces lists the names of the host's interfaces.
func Interfaces() ([]string, error) {
	all, err := net.Interfaces()
	var names []string
	for _, i := range all {
		names = append(names, i.Name)
	}
	return names, err
}

// KernelPorts lists the ports that kernel SCTP has bound in this network
// namespace.
func KernelPorts() []uint16 {
	table, _ := os.ReadFile("/proc/thread-self/net/sctp/eps") // absent without the module
	return parseEndpoints(string(table))
}

func parseEndpoints(table string) (ports []uint16) {
	column := -1
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if column < 0 {
			column = slices.Index(fields, "LPORT")
		} else if column < len(fields) {
			if port, err := strconv.ParseUint(fields[column], 10, 16); err == nil {
				ports = append(ports, uint16(port))
			}
		}
	}
	return ports
}

// Gather looks at the host and at the named interfaces.
func Gather(names []string) (*Host, error) {
	h := &Host{KernelSCTP: backend.KernelSCTP(), KernelPorts: KernelPorts()}
	var err error
	if h.Program, err = os.Executable(); err != nil {
		h.Program = os.Args[0]
	}
	var name unix.Utsname
	if unix.Uname(&name) == nil {
		_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &h.Kernel[0], &h.Kernel[1]) // else it counts as old
	}
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return nil, fmt.Errorf("read this process's capabilities: %w", err)
	}
	h.Capabilities = uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit); err != nil {
		return nil, fmt.Errorf("read the limit on locked memory: %w", err)
	}
	h.LockedMemory = limit.Cur

	links, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w (allow this process AF_NETLINK sockets)", err)
	}
	for _, l := range links {
		h.Names = append(h.Names, l.Attrs().Name)
	}
	for _, name := range names {
		iface := Interface{Name: name}
		if i := slices.Index(h.Names, name); i >= 0 {
			if iface, err = describe(links[i], links); err != nil {
				return nil, err
			}
		}
		h.Interfaces = append(h.Interfaces, iface)
	}
	return h, nil
}

func describe(l netlink.Link, all []netlink.Link) (Interface, error) {
	a := l.Attrs()
	iface := Interface{
		Name: a.Name, Exists: true, MTU: a.MTU, VLAN: l.Type() == "vlan",
		Up: a.RawFlags&unix.IFF_UP != 0, Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0,
	}
	addrs, err := netlink.AddrList(l, netlink.FAMILY_ALL)
	if err != nil {
		return iface, fmt.Errorf("%s: list its addresses: %w (try again)", a.Name, err)
	}
	for _, addr := range addrs {
		if ip, ok := netip.AddrFromSlice(addr.IP); ok && !ip.IsLinkLocalUnicast() {
			iface.Addrs = append(iface.Addrs, ip.Unmap())
		}
	}
	for _, other := range all {
		if other.Attrs().Index == a.MasterIndex && other.Type() != "vrf" {
			iface.Master = other.Attrs().Name
		}
		if iface.VLAN && a.NetNsID < 0 && other.Attrs().Index == a.ParentIndex {
			l = other
		}
	}
	a = l.Attrs()
	iface.Device = Device{Name: a.Name, Kind: l.Type(), Queues: max(a.NumRxQueues, 1)}
	if a.Xdp != nil {
		iface.Device.XDPProgram = a.Xdp.ProgId
	}
	for _, other := range all {
		if other.Attrs().MasterIndex == a.Index {
			iface.Device.Members = append(iface.Device.Members, other.Attrs().Name)
		}
	}
	askDriver(&iface.Device)
	return iface, nil
}
