package lab

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
)

// Kernel is a running User-Mode Linux, which has the kernel's own SCTP. It sees
// this machine's files, read-only, and runs its programs.
type Kernel struct {
	host    *Host
	ifaces  []string
	dir     string // shared with the guest, and writable there
	uml     *Process
	console *os.File
}

var jobs atomic.Int64

// bootScript is the guest's init. It then runs each line from the console.
const bootScript = `#!/bin/sh -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
busybox mount -t proc proc /proc
busybox mount -t sysfs sysfs /sys
busybox mount -t tmpfs tmpfs /run
busybox mount -t hostfs -o %[1]s none %[1]s
mkdir /run/lib
ln -s /usr/lib/uml/modules /run/lib/modules
modprobe -d /run ipv6
echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
ip link set lo up
%[2]s
echo booted
while read -r line; do eval "$line" </dev/null & done
`

// Boot starts a kernel that takes the host's place on some of its interfaces:
// their names, MTUs, addresses and routes move into it. The host still carries
// their frames, so it can capture, lose and cut them.
func (h *Host) Boot(ifaces ...string) *Kernel {
	h.t.Helper()
	k := h.BootWithoutSCTP(ifaces...)
	k.LoadSCTP()
	return k
}

// Load loads kernel modules.
func (k *Kernel) Load(modules ...string) {
	k.host.t.Helper()
	k.Run("modprobe", append([]string{"-d", "/run", "-a"}, modules...)...)
}

// LoadSCTP loads the kernel's SCTP, which cannot be unloaded.
func (k *Kernel) LoadSCTP() {
	k.host.t.Helper()
	k.Run("sh", "-ec", "modprobe -d /run sctp; echo none >/proc/sys/net/sctp/cookie_hmac_alg")
}

// For returns the same kernel for a subtest, as [Host.For] does.
func (k *Kernel) For(t T) *Kernel {
	same := *k
	same.host = k.host.For(t)
	return &same
}

// BootWithoutSCTP is [Host.Boot] for a kernel that leaves SCTP to raw sockets.
func (h *Host) BootWithoutSCTP(ifaces ...string) *Kernel {
	h.t.Helper()
	NeedProgram(h.t, "busybox", "busybox-static")
	NeedProgram(h.t, "modprobe", "kmod")
	NeedProgram(h.t, "ip", "iproute2")
	dir, err := os.MkdirTemp("", "uml") // short, for the kernel's command line
	check(h.t, "kernel's directory", err)
	h.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	k := &Kernel{host: h, ifaces: ifaces, dir: dir}
	network := ""
	for i, name := range ifaces {
		network += k.takeOver(i, name)
	}
	check(h.t, "kernel's init", os.WriteFile(filepath.Join(dir, "init"), fmt.Appendf(nil, bootScript, dir, network), 0o700))
	k.boot()
	return k
}

// takeOver bridges an interface to a tap and returns the guest's commands for it.
func (k *Kernel) takeOver(i int, name string) string {
	h, link := k.host, k.host.Link(name)
	script := fmt.Sprintf("ip link set vec%d name %s up\n", i, name)
	routes, err := h.Netlink.RouteList(link, netlink.FAMILY_ALL)
	check(h.t, "routes of "+name, err)
	addrs, err := h.Netlink.AddrList(link, netlink.FAMILY_ALL)
	check(h.t, "addresses of "+name, err)
	for _, a := range addrs {
		if a.IP.IsGlobalUnicast() {
			script += fmt.Sprintf("ip address add %s dev %s\n", a.IPNet, name)
		}
		check(h.t, "remove "+a.String(), h.Netlink.AddrDel(link, &a))
	}
	for _, r := range routes {
		if r.Gw != nil {
			script += fmt.Sprintf("ip route add %s via %s\n", r.Dst, r.Gw)
		}
	}
	tap := &netlink.Tuntap{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.TUNTAP_MODE_TAP}
	tap.Name = "tap-" + name
	h.Do(func() error { return netlink.LinkAdd(tap) })
	for _, f := range tap.Fds {
		_ = f.Close()
	}
	check(h.t, "MTU of "+tap.Name, h.Netlink.LinkSetMTU(h.Link(tap.Name), link.Attrs().MTU))
	h.SetUp(tap.Name, true)
	h.Bridge("br-"+name, []string{name, tap.Name})
	return script
}

func (k *Kernel) boot() {
	t := k.host.t
	t.Helper()
	cmd := exec.Command(NeedProgram(t, "linux.uml", "user-mode-linux"), "mem=256M", "quiet",
		"root=/dev/root", "rootfstype=hostfs", "rootflags=/", "ro", "init="+filepath.Join(k.dir, "init"),
		"uml_dir="+k.dir, "con=null", "con0=fd:0,fd:1")
	for i, name := range k.ifaces {
		attrs := k.host.Link(name).Attrs()
		mac := append(net.HardwareAddr{attrs.HardwareAddr[0] ^ 0x04}, attrs.HardwareAddr[1:]...)
		cmd.Args = append(cmd.Args, fmt.Sprintf("vec%d:transport=tap,ifname=tap-%s,mtu=%d,mac=%s", i, name, attrs.MTU, mac))
	}
	// Its helper processes then end with it, however it ends.
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	// Each of the guest's system calls waits its turn for the processor several times.
	// A session has a share of its own, which keeps a busy machine from starving it.
	cmd.SysProcAttr.Setsid = true
	in, console, err := os.Pipe()
	check(t, "kernel's console", err)
	defer in.Close()
	t.Cleanup(func() { _ = console.Close() })
	cmd.Stdin, k.console = in, console
	k.uml = k.host.StartCmd(cmd)
	// A boot is work, not a wait, so it gets more than the usual patience.
	Eventually(2*Patience, func() bool { return k.uml.Exited() || strings.Contains(k.uml.Output(), "booted") })
	k.uml.Expect("^booted")
}

// Reboot cuts the kernel's power and starts it again.
func (k *Kernel) Reboot() {
	k.host.t.Helper()
	k.uml.Kill()
	k.boot()
	k.LoadSCTP()
}

// Start starts a program in the kernel. Its PID is the one that it has there.
func (k *Kernel) Start(program string, args ...string) *Process {
	t, uml, console := k.host.t, k.uml, k.console
	t.Helper()
	job := filepath.Join(k.dir, strconv.FormatInt(jobs.Add(1), 10))
	line := ""
	for _, arg := range append([]string{program}, args...) {
		line += " '" + strings.ReplaceAll(arg, "'", `'\''`) + "'"
	}
	script := fmt.Sprintf("%s >%[2]s.log 2>&1 &\necho $! >%[2]s.pid\nwait $!\necho $? >%[2]s.code\n", line, job)
	check(t, "job for the kernel", os.WriteFile(job, []byte(script), 0o600))
	check(t, "log of the job", os.WriteFile(job+".log", nil, 0o600))
	_, err := fmt.Fprintln(console, "sh", job)
	check(t, "kernel's console", err)

	p := &Process{t: t, name: "kernel: " + filepath.Base(program), args: args, log: job + ".log", done: make(chan struct{}), code: -1}
	Wait(t, p.name+" to start", func() bool { return readNumber(job+".pid", &p.pid) })
	p.signal = func(s syscall.Signal) { _, _ = fmt.Fprintf(console, "kill -%d %d\n", s, p.pid) }
	go func() {
		defer close(p.done)
		for !readNumber(job+".code", &p.code) && !uml.Exited() {
			time.Sleep(10 * time.Millisecond)
		}
	}()
	t.Cleanup(p.finish)
	return p
}

func readNumber(path string, n *int) bool {
	text, _ := os.ReadFile(path)
	_, err := fmt.Sscanf(string(text), "%d\n", n)
	return err == nil
}

// Run runs a program in the kernel, fails unless it succeeds, and returns its output.
func (k *Kernel) Run(program string, args ...string) string {
	k.host.t.Helper()
	return k.Start(program, args...).run()
}

// StartPeer starts the C peer on the kernel's SCTP.
func (k *Kernel) StartPeer(o PeerOptions) *Peer {
	k.host.t.Helper()
	return startPeer(k, buildPeer(k.host.t, "kernel-peer", "-DKERNEL"), o)
}
