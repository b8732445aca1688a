package hostcheck

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Grade says how much a finding matters.
type Grade string

// The grades.
const (
	OK Grade = "ok"
	// Warn marks what makes the gateway slower, or may stop it later.
	Warn Grade = "warn"
	// Fail marks what keeps it from starting.
	Fail Grade = "FAIL"
)

// Finding is the outcome of one examination.
type Finding struct {
	Grade         Grade
	Topic, Detail string
	// Cure is a shell command, or empty when there is nothing to run.
	Cure string
}

// Plan is how the gateway would be started.
type Plan struct {
	// IO is "auto", "afxdp", "raw" or "udp".
	IO     string
	Shards int
	Ports  []uint16
}

// The largest IP packets that AF_XDP carries: in one frame, and in several, which
// needs Linux 6.6.
const singleFrameMTU, multiFrameMTU = 1774, 16320

// zeroCopyDrivers are the drivers of mainline Linux with AF_XDP zero-copy.
var zeroCopyDrivers = []string{"i40e", "ice", "igb", "igc", "ixgbe", "mlx5_core", "nfp", "gve", "st_gmac", "stmmac", "virtio_net", "fsl_dpaa2_eth"}

type judge struct {
	*Host
	Plan
	findings []Finding
	// noXDP is set once something rules AF_XDP out.
	noXDP bool
}

// Judge grades the host for a plan.
func Judge(h *Host, p Plan) []Finding {
	j := judge{Host: h, Plan: p}
	j.capabilities()
	for _, iface := range h.Interfaces {
		j.iface(iface)
	}
	if j.wantsXDP() {
		j.lockedMemory()
	}
	j.kernelSCTP()
	return j.findings
}

func (j *judge) add(g Grade, topic, cure, format string, args ...any) {
	j.findings = append(j.findings, Finding{g, topic, fmt.Sprintf(format, args...), cure})
}

func (j *judge) wantsXDP() bool { return j.IO == "auto" || j.IO == "afxdp" }

// blocksXDP grades something that AF_XDP cannot work with.
func (j *judge) blocksXDP() Grade {
	if j.noXDP = true; j.IO == "afxdp" {
		return Fail
	}
	return Warn
}

func (j *judge) has(capability int) bool { return j.Capabilities&(1<<capability) != 0 }

func (j *judge) capabilities() {
	const topic = "capabilities"
	if j.IO == "udp" {
		j.add(OK, topic, "", "udp needs none")
		return
	}
	var needed, missing []string
	need := func(name string, held bool) {
		if needed = append(needed, name); !held {
			missing = append(missing, name)
		}
	}
	need("CAP_NET_RAW", j.has(unix.CAP_NET_RAW))
	if j.wantsXDP() {
		need("CAP_NET_ADMIN", j.has(unix.CAP_NET_ADMIN))
		need("CAP_BPF", j.has(unix.CAP_BPF) || j.has(unix.CAP_SYS_ADMIN))
	}
	if len(missing) == 0 {
		j.add(OK, topic, "", "has %s", strings.Join(needed, ", "))
		return
	}
	grade, loses := Fail, "only --io udp works"
	if j.has(unix.CAP_NET_RAW) {
		grade, loses = j.blocksXDP(), "AF_XDP cannot work"
	}
	j.add(grade, topic, j.setcap(), "lacks %s, so %s", strings.Join(missing, ", "), loses)
}

func (j *judge) setcap() string {
	if !j.wantsXDP() {
		return "setcap cap_net_raw+ep " + quote(j.Program)
	}
	return "setcap cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock+ep " + quote(j.Program)
}

func (j *judge) lockedMemory() {
	const topic = "locked memory"
	// A queue has 8 MiB of frames to receive, twice that for several shards, and
	// 1 MiB for each shard that may send on it, but at least 4.
	perQueue := uint64(8*min(j.Shards, 2)+max(j.Shards, 4)) << 20
	var needed uint64
	for _, iface := range j.Interfaces {
		needed += uint64(iface.Device.Queues) * perQueue
	}
	needed = max(needed, perQueue)
	switch {
	case j.has(unix.CAP_IPC_LOCK) || j.LockedMemory == unix.RLIM_INFINITY:
		j.add(OK, topic, "", "not limited")
	case j.LockedMemory >= needed:
		j.add(OK, topic, "", "limited to %d MiB, which is enough", j.LockedMemory>>20)
	default:
		j.add(j.blocksXDP(), topic, j.setcap(), "limited to %d KiB without CAP_IPC_LOCK, and AF_XDP may need %d MiB", j.LockedMemory>>10, needed>>20)
	}
}

func (j *judge) kernelSCTP() {
	const topic = "kernel SCTP"
	const unload = "echo 'install sctp /bin/false' > /etc/modprobe.d/no-sctp.conf  # then reboot: the module cannot be unloaded"
	switch {
	case !j.KernelSCTP:
		j.add(OK, topic, "", "not loaded")
	case j.IO == "udp":
		j.add(OK, topic, "", "loaded, which udp does not mind")
	case j.IO == "raw" || j.noXDP:
		j.add(Fail, topic, unload, "loaded, and would abort the associations that raw sockets serve")
	case j.IO == "auto":
		j.add(Warn, topic, unload, "loaded: AF_XDP works beside it, but there is no falling back to raw sockets")
	default:
		j.add(OK, topic, "", "loaded, which AF_XDP works beside")
	}
	for _, port := range j.Ports {
		if j.IO != "udp" && slices.Contains(j.KernelPorts, port) {
			j.add(Fail, topic, fmt.Sprintf("ss --sctp -anp 'sport = :%d'  # then stop that program", port), "already serves port %d", port)
		}
	}
}

func (j *judge) iface(i Interface) {
	name := quote(i.Name)
	switch {
	case !i.Exists:
		j.add(Fail, i.Name, "ip -brief address", "no such interface (have %s)", strings.Join(j.Names, ", "))
		return
	case i.Master != "":
		j.add(Fail, i.Name, quote(j.Program)+" check --iface "+quote(i.Master), "a member of %s, which holds the addresses: serve that", i.Master)
	case len(i.Addrs) == 0:
		j.add(Fail, i.Name, "ip address add ADDRESS/LENGTH dev "+name, "has no address, and link-local ones do not count")
	case !i.Up:
		j.add(Warn, i.Name, "ip link set "+name+" up", "is down")
	case !i.Carrier:
		j.add(Warn, i.Name, "ethtool "+name+"  # then see to the cable and the far end", "has no carrier")
	default:
		j.add(OK, i.Name, "", "up, with %v", i.Addrs)
	}
	maxXDPMTU := multiFrameMTU
	if slices.Compare(j.Kernel[:], []int{6, 6}) < 0 {
		maxXDPMTU = singleFrameMTU
	}
	switch topic := i.Name + " MTU"; {
	case i.MTU < 1280:
		j.add(Warn, topic, "ip link set "+name+" mtu 1500", "%d is too small for IPv6, and fragments most messages", i.MTU)
	case i.MTU > maxXDPMTU && j.wantsXDP():
		j.add(Warn, topic, "ip link set "+name+" mtu 1500", "%d, and on this kernel packets over %d bytes miss the fast path", i.MTU, maxXDPMTU)
	default:
		j.add(OK, topic, "", "%d", i.MTU)
	}
	if j.wantsXDP() {
		j.device(i)
	}
}

func (j *judge) device(i Interface) {
	d, name := i.Device, quote(i.Device.Name)
	switch topic := i.Name + " driver"; {
	case slices.Contains(zeroCopyDrivers, d.Driver):
		j.add(OK, topic, "", "%s, which has AF_XDP zero-copy in current kernels", d.Driver)
	case d.Driver == "":
		j.add(Warn, topic, "", "none reported: expect AF_XDP in copy mode at best")
	default:
		j.add(Warn, topic, "", "%s is not known to have zero-copy: expect AF_XDP in copy mode (i40e, ice and mlx5_core have it)", d.Driver)
	}
	switch topic := i.Name + " queues"; {
	case d.Queues == j.Shards || d.Kind != "device":
		j.add(OK, topic, "", "%d for %d shard(s)", d.Queues, j.Shards)
	default:
		j.add(Warn, topic, fmt.Sprintf("ethtool -L %s combined %d", name, j.Shards), "%d for %d shard(s): that works, but one for each is fastest", d.Queues, j.Shards)
	}
	switch topic := i.Name + " VLAN offload"; {
	case !i.VLAN:
		j.add(OK, topic, "", "not a VLAN, so it does not matter")
	case d.StripsVLAN:
		j.add(Warn, topic, "ethtool -K "+name+" rxvlan off", "%s takes the tags off before XDP sees them", d.Name)
	default:
		j.add(OK, topic, "", "off on %s", d.Name)
	}
	if topic := i.Name + " bonding"; d.Kind == "bond" || d.Kind == "team" {
		j.add(Warn, topic, fmt.Sprintf("ip link delete %s  # then address %s and serve them all", name, strings.Join(d.Members, ", ")),
			"%s is a bond, which has no zero-copy; SCTP's multi-homing fails over without one", d.Name)
	} else {
		j.add(OK, topic, "", "not a bond")
	}
	if topic := i.Name + " XDP"; d.XDPProgram != 0 {
		j.add(j.blocksXDP(), topic, fmt.Sprintf("ip link set %s xdp off; ip link set %[1]s xdpgeneric off  # not for a running gateway: stop that, or use --takeover", name),
			"program %d is attached to %s, and there is room for one (a running gateway has one)", d.XDPProgram, d.Name)
	} else {
		j.add(OK, topic, "", "no other program")
	}
}

// quote makes a word safe to paste into a shell.
func quote(word string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_./-"
	if strings.Trim(word, plain) == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
