package node

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/hostcheck"
	"github.com/linkset-gw/linkset/internal/metrics"
	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/io/afxdp"
	"github.com/linkset-gw/linkset/io/link"
	"github.com/linkset-gw/linkset/io/rawsock"
	"github.com/linkset-gw/linkset/io/udp"
)

// resources are all that a node holds of the kernel's. They are either
// opened or inherited.
type resources struct {
	link     link.Link
	steering link.Steering
	// passed says why the better back ends were passed over.
	passed []string
	// The listeners are nil when they are off.
	metrics *net.TCPListener
	admin   *net.UnixListener
	// adminPath is the socket's file while it is this process's to remove.
	adminPath string
}

// acquire opens the resources for a validated configuration.
func acquire(c *Config) (r *resources, err error) {
	r = new(resources)
	if err := r.openLink(c); errors.Is(err, os.ErrPermission) && c.IO != "udp" {
		return nil, fmt.Errorf(`%w; "gateway check --iface %s" prints the setcap command`, err, strings.Join(c.Interfaces, ","))
	} else if err != nil {
		return nil, err
	}
	// Ports go before the listeners: to a second gateway started by mistake, the
	// port is the conflict that matters.
	err = r.serve(c.Ports())
	if err == nil && c.Admin != "" {
		if r.admin, err = admin.Listen(c.Admin); err == nil {
			r.admin.SetUnlinkOnClose(false)
			r.adminPath = c.Admin
		}
	}
	if err == nil && c.Metrics != "" {
		r.metrics, err = metrics.Listen(c.Metrics)
	}
	if err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

func (r *resources) openLink(c *Config) (err error) {
	shards := cmp.Or(c.Shards, DefaultShards())
	r.steering = link.NewSteering(shards)
	lc := link.Config{Interfaces: c.Interfaces, Shards: shards, Steering: r.steering}
	switch c.IO {
	case "udp":
		r.link, err = udp.Open(lc, uint16(max(c.UDPPort, 0)))
		return err
	case "raw":
		r.link, err = rawsock.Open(lc)
		return err
	case "afxdp":
		r.link, err = afxdp.Open(lc, afxdp.Auto)
		return err
	}
	// A fault in the interfaces is no reason to try the next back end.
	monitor, err := netmon.Open(c.Interfaces)
	if err != nil {
		return err
	}
	monitor.Close()
	var passed error
	if r.link, passed = afxdp.Open(lc, afxdp.Auto); passed == nil {
		return nil
	}
	r.passed = []string{"afxdp: " + passed.Error()}
	if r.link, err = rawsock.Open(lc); err != nil && err.Error() != passed.Error() {
		return fmt.Errorf("%w; AF_XDP failed before it: %w", err, passed)
	}
	return err
}

func (r *resources) serve(ports []uint16) error {
	if err := r.checkKernelPorts(ports); err != nil {
		return err
	}
	for _, port := range ports {
		if err := r.link.Serve(port); err != nil {
			return err
		}
	}
	return nil
}

// checkKernelPorts keeps us from taking a kernel SCTP program's packets.
func (r *resources) checkKernelPorts(ports []uint16) error {
	if r.link.Info().Backend == "udp" {
		return nil
	}
	for _, port := range hostcheck.KernelPorts() {
		if slices.Contains(ports, port) {
			return fmt.Errorf("SCTP port %d: already served by a program on kernel SCTP (find it with ss --sctp -anp and stop it, or choose another port)", port)
		}
	}
	return nil
}

// info is the link's, with the back ends that were passed over.
func (r *resources) info() link.Info {
	info := r.link.Info()
	info.Passed = append(append([]string{}, r.passed...), info.Passed...)
	return info
}

func (r *resources) close() error {
	if r.closeListeners(); r.link == nil {
		return nil
	}
	return r.link.Close()
}

// closeListeners does no harm a second time.
func (r *resources) closeListeners() {
	if r.adminPath != "" {
		_ = os.Remove(r.adminPath) // a file that stays behind stops nobody
		r.adminPath = ""
	}
	if r.metrics != nil {
		_ = r.metrics.Close()
	}
	if r.admin != nil {
		_ = r.admin.Close()
	}
}

// maxDefaultShards keeps a large machine from spending memory and cores on
// shards that no signaling load would fill.
const maxDefaultShards = 8

// cores is read before any node raises GOMAXPROCS. It honours CPU affinity and
// a container's quota.
var cores = min(runtime.GOMAXPROCS(0), runtime.NumCPU())

// DefaultShards leaves a core to the Go runtime.
func DefaultShards() int { return min(max(cores-1, 1), maxDefaultShards) }

// spinning counts the shards of all the nodes in this process.
var spinning struct {
	sync.Mutex
	shards int
}

// reserveProcs adds to that count, and keeps GOMAXPROCS above it: a busy shard
// never gives up its P.
func reserveProcs(shards int) {
	spinning.Lock()
	defer spinning.Unlock()
	if spinning.shards += shards; runtime.GOMAXPROCS(0) <= spinning.shards {
		runtime.GOMAXPROCS(spinning.shards + 1)
	}
}
