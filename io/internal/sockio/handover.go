package sockio

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/io/link"
)

// Tenure is how far a process may change the kernel's side of a link.
type Tenure uint8

// The tenures, from most rights to none.
const (
	// Owned is the usual state.
	Owned Tenure = iota
	// Exported keeps the set of descriptors as a successor has received it.
	Exported
	// Paused changes nothing, because another process may be using the link.
	Paused
	// Closed is final.
	Closed
)

// State describes a link's sockets by their positions in a parcel.
type State struct {
	UDP      bool
	UDPPort  uint16
	Claims   int
	Bindings []bindingState
}

type bindingState struct {
	Addr    netip.Addr
	Sockets []int
	Guard   int
}

// Export implements backend.Portable.
func (l *Link) Export() (*backend.Parcel, error) {
	parcel := new(backend.Parcel)
	state, err := l.Pack(parcel)
	if err = cmp.Or(err, backend.Seal(parcel, l.Info().Backend, l.cfg, state)); err != nil {
		parcel.Close()
		return nil, errors.Join(err, l.Resume(nil))
	}
	return parcel, nil
}

// Pack adds the link's sockets to a parcel.
func (l *Link) Pack(parcel *backend.Parcel) (s State, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tenure == Closed {
		return s, net.ErrClosed
	}
	l.tenure = max(l.tenure, Exported)
	add := func(fd int) int {
		if fd < 0 {
			return -1
		}
		position, failure := parcel.Add(fd)
		err = cmp.Or(err, failure)
		return position
	}
	s = State{UDP: l.udp, UDPPort: l.udpPort, Claims: add(l.claims.fd)}
	for _, b := range l.bindings {
		saved := bindingState{Addr: b.addr, Guard: add(b.guard)}
		for _, fd := range b.fds {
			saved.Sockets = append(saved.Sockets, add(fd))
		}
		s.Bindings = append(s.Bindings, saved)
	}
	return s, err
}

// Unpack rebuilds a link, paused, from what Pack made.
func Unpack(cfg link.Config, s State, parcel *backend.Parcel) (*Link, error) {
	l := &Link{cfg: cfg, udp: s.UDP, udpPort: s.UDPPort, tenure: Paused}
	err := l.init(netmon.Rejoin)
	take := func(position int) int {
		fd, failure := parcel.Take(position)
		err = cmp.Or(err, failure)
		return fd
	}
	if !l.udp {
		l.claims = claims{take(s.Claims), l.cfg.Interfaces}
	}
	for _, saved := range s.Bindings {
		b := &binding{addr: saved.Addr, guard: -1}
		if !l.udp {
			b.guard = take(saved.Guard)
		}
		for _, position := range saved.Sockets {
			b.fds = append(b.fds, take(position))
		}
		l.bindings = append(l.bindings, b)
		if len(b.fds) != cfg.Shards {
			err = cmp.Or(err, fmt.Errorf("the link's state is damaged: %d sockets for %d shards", len(b.fds), cfg.Shards))
		}
	}
	if err == nil {
		err = l.follow(l.monitor.Snapshot())
	}
	return l.start(err)
}

// Adopt is Unpack in the form that backend.Register takes.
func Adopt(cfg link.Config, s State, parcel *backend.Parcel) (backend.Portable, error) {
	l, err := Unpack(cfg, s, parcel)
	if err != nil {
		return nil, err
	}
	return l, nil
}

// Pause implements backend.Portable. What it returns is the packets that have
// left the sockets but not the ports.
func (l *Link) Pause() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tenure = max(l.tenure, Paused)
	carried := make([][]link.Packet, len(l.ports))
	for i, p := range l.ports {
		for one := make([]link.Packet, 1); p.unpack(one) > 0; {
			one[0].Data = bytes.Clone(one[0].Data)
			p.in.carried = append(p.in.carried, one[0])
		}
		carried[i] = p.in.carried
		p.out.used, p.out.lent = 0, 0
	}
	state, _ := json.Marshal(carried) // every field has a JSON form
	return state
}

// Resume implements backend.Portable.
func (l *Link) Resume(paused []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tenure == Closed {
		return net.ErrClosed
	}
	var err error
	if paused != nil {
		var carried [][]link.Packet
		if json.Unmarshal(paused, &carried) != nil || len(carried) != len(l.ports) {
			carried, err = make([][]link.Packet, len(l.ports)), errors.New("the paused link's state is damaged")
		}
		for i, p := range l.ports {
			p.in.carried = carried[i]
		}
	}
	if l.tenure == Paused {
		err = cmp.Or(err, l.reclaim())
	}
	l.tenure = Owned
	// As ever, an address that cannot be bound is tried again later.
	return cmp.Or(err, l.monitor.Within(func() { _ = l.follow(l.monitor.Snapshot()) }))
}

// reclaim sets whatever another process may have left otherwise.
func (l *Link) reclaim() (err error) {
	for _, b := range l.bindings {
		for _, fd := range b.fds {
			err = cmp.Or(err, familyOf(b.addr).keepWhole(fd))
		}
	}
	if l.udp {
		return err
	}
	l.admitted = nil
	for port := range 1 << 16 {
		if l.served.Has(uint16(port)) {
			l.admitted.add(uint16(port))
		}
	}
	return cmp.Or(err, l.refilter(), l.claims.sync(&l.served))
}
