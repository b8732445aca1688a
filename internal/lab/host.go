package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Host is a network namespace. It has no entry in /run/netns, so it cannot clash
// with another or outlive the processes that use it.
type Host struct {
	// Name is unique in the process and labels the host's logs.
	Name string
	// Netlink configures the host, from any goroutine.
	Netlink *netlink.Handle

	t  T
	ns *os.File
}

var hosts atomic.Int64

// NewHost makes a namespace in which only loopback exists, and is up. IPv6
// addresses work at once, and reverse-path filtering is off.
func NewHost(t T, name string) *Host {
	t.Helper()
	NeedRoot(t)
	h := &Host{Name: fmt.Sprintf("%s-%d", name, hosts.Add(1)), t: t}
	err := onSpareThread(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return err
		}
		if h.ns, err = os.Open("/proc/thread-self/ns/net"); err != nil {
			return err
		}
		h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if errors.Is(err, unix.EPERM) {
		Missing(t, "needs CAP_SYS_ADMIN, to make network namespaces")
	}
	check(t, "new network namespace", err)
	t.Cleanup(func() {
		h.Netlink.Close()
		_ = h.ns.Close()
	})
	for _, conf := range []string{"all", "default"} {
		h.Sysctl("net/ipv6/conf/"+conf+"/accept_dad", "0")
		h.Sysctl("net/ipv4/conf/"+conf+"/rp_filter", "0")
	}
	h.SetUp("lo", true)
	return h
}

// For returns the same host for a subtest: what is done through it fails that
// test, and is undone at its end.
func (h *Host) For(t T) *Host {
	same := *h
	same.t = t
	return &same
}

// onSpareThread runs f on a thread that ends with it, so f may change the
// thread's namespaces for good.
func onSpareThread(f func() error) error {
	result := make(chan error, 1)
	go func() {
		err := errors.New("the function ended its goroutine")
		defer func() { result <- err }()
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread cannot end, and /proc/self shows its namespaces.
			defer runtime.UnlockOSThread()
			err = onSpareThread(f)
			return
		}
		err = f()
	}()
	return <-result
}

func (h *Host) enter() error { return unix.Setns(int(h.ns.Fd()), unix.CLONE_NEWNET) }

// Do runs f on a thread inside the host and fails if f does. Sockets that f
// opens stay in the host; goroutines that it starts are outside.
func (h *Host) Do(f func() error) {
	h.t.Helper()
	check(h.t, "in "+h.Name, onSpareThread(func() error {
		if err := h.enter(); err != nil {
			return err
		}
		return f()
	}))
}

// Sysctl sets a kernel parameter of the host, such as "net/ipv4/ip_forward".
func (h *Host) Sysctl(key, value string) {
	h.t.Helper()
	h.Do(func() error { return os.WriteFile("/proc/sys/"+key, []byte(value), 0) })
}

// Path names the namespace for other programs, such as nsenter.
func (h *Host) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), h.ns.Fd()) }

const isolatedEnv = "LINKSET_LAB_ISOLATED"

// Isolate runs the calling test again in a process that lives wholly in a new
// host. There it returns that host. In the first process it returns nil once
// the second has passed, and the test should return too.
func Isolate(t T) *Host {
	t.Helper()
	if os.Getenv(isolatedEnv) == t.Name() {
		h := &Host{Name: "self", t: t, Netlink: &netlink.Handle{}}
		var err error
		h.ns, err = os.Open("/proc/self/ns/net")
		check(t, "own network namespace", err)
		t.Cleanup(func() { _ = h.ns.Close() })
		return h
	}
	self, err := os.Executable()
	check(t, "own program", err)
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd := exec.Command(self, "-test.run="+pattern, "-test.v", "-test.timeout=4m")
	cmd.Env = append(os.Environ(), isolatedEnv+"="+t.Name())
	p := NewHost(t, "isolated").StartCmd(cmd)
	<-p.Done()
	switch out := p.Output(); {
	case p.Wait() != 0:
		t.Fatalf("failed in its own namespace")
	case strings.Contains(out, "--- SKIP: "+t.Name()+" "):
		t.Skipf("%s", out)
	case !strings.Contains(out, "--- PASS: "+t.Name()+" "):
		t.Fatalf("did not run in its own namespace")
	}
	return nil
}
