// Package netmon follows the host's interfaces, addresses, routes and
// neighbours over netlink, and publishes them as immutable snapshots that shards
// read without a lock. It needs no privileges.
package netmon

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/core/assoc"
)

const (
	// tick is how often neighbours are refreshed and failed steps tried again.
	tick = time.Second
	// retry is the pause after a dump that a concurrent change interrupted.
	retry = 10 * time.Millisecond
	// settleTime is how long Open waits for duplicate address detection.
	settleTime = 3 * time.Second
)

// Monitor keeps a Snapshot current. It stays in the network namespace of the
// thread that opened it.
type Monitor struct {
	names     []string
	handle    *netlink.Handle
	events    *events
	namespace *os.File
	current   atomic.Pointer[Snapshot]
	done      chan struct{}
	close     sync.Once

	mu        sync.Mutex
	followers []func(*Snapshot)
	watchers  []func()
}

var _ assoc.Routes = (*Monitor)(nil)

// Open starts to follow the named interfaces. Each must exist and have an
// address now; later they may come and go.
func Open(names []string) (*Monitor, error) {
	return open(names, true)
}

// Rejoin is Open for interfaces that are already being served, and may thus be
// missing for the moment.
func Rejoin(names []string) (*Monitor, error) {
	return open(names, false)
}

func open(names []string, strict bool) (*Monitor, error) {
	m := &Monitor{done: make(chan struct{})}
	for _, name := range names {
		if !slices.Contains(m.names, name) {
			m.names = append(m.names, name)
		}
	}
	if len(m.names) == 0 {
		return nil, errors.New("no interface to serve: name at least one")
	}
	var err error
	if m.events, err = subscribe(); err == nil {
		if m.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			m.events.file.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("netlink: %w (allow this process AF_NETLINK sockets)", err)
	}
	if err = m.settle(); err == nil && strict {
		err = m.check()
	}
	if err != nil {
		m.events.file.Close()
		m.handle.Close()
		return nil, err
	}
	m.namespace, _ = os.Open(NamespacePath)
	go m.run()
	return m, nil
}

// settle takes the first snapshot, once new IPv6 addresses have become usable.
func (m *Monitor) settle() error {
	m.current.Store(new(Snapshot))
	for deadline := time.Now().Add(settleTime); ; time.Sleep(retry) {
		_, err := m.reload(dirtyAll)
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return err
		}
		if err == nil && !m.Snapshot().tentative || time.Now().After(deadline) {
			return err
		}
	}
}

func (m *Monitor) check() error {
	for _, iface := range m.Snapshot().Interfaces {
		if iface.Index == 0 {
			links, _ := m.handle.LinkList() // only to make the message more helpful
			var have []string
			for _, l := range links {
				have = append(have, l.Attrs().Name)
			}
			return fmt.Errorf("%s: no such interface (have %s)", iface.Name, strings.Join(have, ", "))
		}
		if len(iface.Prefixes) == 0 {
			return fmt.Errorf("%s: no address to serve, and link-local ones do not count (add one: ip address add ADDRESS/LENGTH dev %[1]s)", iface.Name)
		}
	}
	return nil
}

// reload publishes a new snapshot if anything differs, and reports whether more
// than neighbours did.
func (m *Monitor) reload(d dirt) (changed bool, err error) {
	old := m.Snapshot()
	s := old
	if d&dirtyAll != 0 {
		if s, err = load(m.handle, m.names); err != nil {
			return false, err
		}
		s.neighbours = old.neighbours
		if changed = !reflect.DeepEqual(s, old); !changed {
			s = old
		}
	}
	if s, err = m.loadNeighbours(s, old.neighbours); err != nil {
		return false, err
	}
	m.current.Store(s)
	return changed, nil
}

func (m *Monitor) run() {
	defer close(m.done)
	var pending dirt
	for next := time.Now().Add(tick); ; {
		d, err := m.events.wait(m.Snapshot(), next)
		if err != nil {
			return
		}
		pending |= d
		start := time.Now()
		if !start.Before(next) {
			next = start.Add(tick)
			if m.Snapshot().neighboursInUse() {
				pending |= dirtyNeighbours
			}
		}
		changed := false
		if pending != 0 {
			if changed, err = m.reload(pending); err != nil {
				next = time.Now().Add(retry)
				continue
			}
			pending = 0
		}
		busy := time.Since(start)
		m.notify(changed)
		time.Sleep(min(2*busy, tick)) // a storm of changes gets a third of a core at most
	}
}

func (m *Monitor) notify(changed bool) {
	m.mu.Lock()
	followers, watchers := m.followers, m.watchers
	m.mu.Unlock()
	// Should the namespace be out of reach, the next tick tries again.
	_ = m.Within(func() {
		for _, f := range followers {
			f(m.Snapshot())
		}
	})
	if changed {
		for _, f := range watchers {
			f()
		}
	}
}

// Within runs f in the monitor's network namespace.
func (m *Monitor) Within(f func()) error { return within(m.namespace, f) }

// Follow has f called with the latest snapshot after every change, and once a
// second besides, so that it can try again what failed. It runs on the monitor's
// goroutine, in the monitor's namespace.
func (m *Monitor) Follow(f func(*Snapshot)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.followers = append(m.followers, f)
}

// OnChange has f called when an address, a route, an MTU or a link's state has
// changed. It runs on the monitor's goroutine, after those given to Follow.
func (m *Monitor) OnChange(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.watchers = append(m.watchers, f)
}

// Snapshot returns the latest state of the host.
func (m *Monitor) Snapshot() *Snapshot { return m.current.Load() }

// Route implements assoc.Routes.
func (m *Monitor) Route(remote netip.Addr) (assoc.Route, bool) {
	hop, ok := m.Snapshot().Lookup(netip.Addr{}, remote)
	return assoc.Route{Local: hop.Source, MTU: hop.MTU}, ok
}

// Addrs implements assoc.Routes.
func (m *Monitor) Addrs() []netip.Addr { return m.Snapshot().Addrs }

// Close stops the monitor and waits for a callback in progress, so none may call
// it. The last snapshot stays readable.
func (m *Monitor) Close() {
	m.close.Do(func() {
		m.events.file.Close()
		<-m.done
		m.handle.Close()
		if m.namespace != nil {
			m.namespace.Close()
		}
	})
}
