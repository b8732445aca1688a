package afxdp

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/linkset-gw/linkset/bpf"
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

// xdpLink implements backend.Portable.
type xdpLink struct {
	seal.Seal
	cfg   link.Config
	mode  Mode
	slow  *sockio.Link
	ports []*port
	view  atomic.Pointer[view]

	mu       sync.Mutex
	devices  []*device
	failures map[int]failure // by device index
	closed   totals          // of the devices that are gone
	tenure   sockio.Tenure
}

// failure is why a device that appeared later is served by the slow path alone.
type failure struct {
	err  error
	when time.Time
}

// view is what the ports work with between two changes of the host.
type view struct {
	number  uint64
	host    *netmon.Snapshot
	devices []*device
}

func newLink(cfg link.Config, mode Mode, slow *sockio.Link) *xdpLink {
	cfg.Interfaces = slices.Clone(cfg.Interfaces)
	l := &xdpLink{cfg: cfg, mode: mode, slow: slow}
	l.view.Store(new(view))
	for shard := range cfg.Shards {
		l.ports = append(l.ports, newPort(&l.view, shard, slow.Port(shard)))
	}
	return l
}

func (l *xdpLink) openDevices() error {
	for _, iface := range l.Monitor().Snapshot().Interfaces {
		if !iface.Ethernet {
			return fmt.Errorf("%s: AF_XDP needs an Ethernet interface (use raw sockets or UDP)", iface.Name)
		}
		if err := l.addDevice(iface.Device); err != nil {
			return err
		}
	}
	return nil
}

func (l *xdpLink) addDevice(dev netmon.Device) error {
	if slices.ContainsFunc(l.devices, func(d *device) bool { return d.Index == dev.Index && d.retired == 0 }) {
		return nil
	}
	d, err := openDevice(dev, l.cfg.Shards, l.mode)
	if err == nil {
		l.devices = append(l.devices, d)
	}
	return err
}

// start ends the making of a link, well or badly.
func (l *xdpLink) start(err error) error {
	if err == nil {
		err = l.follow(l.Monitor().Snapshot(), true)
	}
	if err != nil {
		l.Close()
		return err
	}
	l.Monitor().Follow(func(host *netmon.Snapshot) {
		l.mu.Lock()
		defer l.mu.Unlock()
		_ = l.follow(host, false) // what the program does not take, the slow path does
	})
	return nil
}

// follow matches the devices to the host, shows the ports the result, and closes
// the devices that no port can see any more.
func (l *xdpLink) follow(host *netmon.Snapshot, force bool) (err error) {
	old := l.view.Load()
	next := &view{number: old.number + 1, host: host}
	if l.tenure == sockio.Owned {
		l.replaceDevices(host, next.number)
	}
	for _, d := range l.devices {
		if d.retired == 0 {
			next.devices = append(next.devices, d)
		}
	}
	if force || host != old.host || !slices.Equal(next.devices, old.devices) {
		l.view.Store(next)
		for _, p := range l.ports {
			p.Wake()
		}
		if l.tenure < sockio.Paused {
			err = l.setRules()
			for _, d := range next.devices {
				err = cmp.Or(err, d.program.SetAddrs(host.Addrs))
			}
		}
	}
	l.devices = slices.DeleteFunc(l.devices, func(d *device) bool {
		if d.retired == 0 || slices.ContainsFunc(l.ports, func(p *port) bool { return p.seen.Load() < d.retired }) {
			return false
		}
		l.closed.add(d)
		d.close()
		return true
	})
	return err
}

func (l *xdpLink) replaceDevices(host *netmon.Snapshot, view uint64) {
	for _, d := range l.devices {
		wanted := slices.ContainsFunc(host.Interfaces, func(i netmon.Interface) bool { return i.Device.Index == d.Index })
		if d.retired == 0 && (!wanted || d.orphaned()) {
			d.retired = view
			d.program.Detach()
		}
	}
	failures := make(map[int]failure)
	for _, iface := range host.Interfaces {
		if !iface.Up || !iface.Ethernet { // a driver that is down refuses zero-copy
			continue
		}
		if f := l.failures[iface.Device.Index]; time.Since(f.when) < time.Second {
			failures[iface.Device.Index] = f
		} else if err := l.addDevice(iface.Device); err != nil {
			failures[iface.Device.Index] = failure{err, time.Now()}
		}
	}
	l.failures = failures
}

func (l *xdpLink) setRules() (err error) {
	rules, v := bpf.Rules{Steering: l.cfg.Steering}, l.view.Load()
	for i := range rules.Ports {
		rules.Ports[i] = l.slow.Served()[i].Load()
	}
	for _, d := range v.devices {
		rules.MaxPacket, rules.VLANs = d.maxPacket(), nil
		for _, iface := range v.host.Interfaces {
			if iface.Device.Index == d.Index {
				rules.VLANs = append(rules.VLANs, iface.VLAN)
			}
		}
		if failure := d.program.SetRules(&rules); failure != nil && err == nil {
			err = fmt.Errorf("%s: set the XDP program's rules: %w", d.Name, failure)
		}
	}
	return err
}

// Monitor returns the link's view of the host.
func (l *xdpLink) Monitor() *netmon.Monitor { return l.slow.Monitor() }

func (l *xdpLink) Ports() []link.Port { return backend.Ports(l.ports) }

func (l *xdpLink) Info() link.Info {
	l.mu.Lock()
	defer l.mu.Unlock()
	info, devices := link.Info{Backend: name, Mode: "slow path only", MaxMTU: maxMTU}, l.view.Load().devices
	var modes []string
	for _, d := range devices {
		info.Mode, info.Passed = d.Mode.String(), append(info.Passed, d.Passed...)
		modes = append(modes, d.Name+": "+info.Mode)
	}
	if slices.ContainsFunc(devices, func(d *device) bool { return d.Mode != devices[0].Mode }) {
		info.Mode = strings.Join(modes, "; ")
	}
	for _, f := range l.failures {
		info.Passed = append(info.Passed, f.err.Error())
	}
	return info
}

func (l *xdpLink) Serve(port uint16) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.slow.Serve(port); err != nil || l.tenure >= sockio.Paused {
		return err
	}
	if err := l.setRules(); err != nil {
		return errors.Join(err, l.slow.Release(port))
	}
	return nil
}

func (l *xdpLink) Release(port uint16) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.slow.Release(port); err != nil || l.tenure >= sockio.Paused {
		return err
	}
	return l.setRules()
}

func (l *xdpLink) Close() error {
	l.Monitor().Close()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tenure = sockio.Closed
	for _, d := range l.devices {
		l.closed.add(d)
		d.close()
	}
	l.devices = nil
	return l.slow.Close()
}
