package shard

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/io/link"
)

const (
	firstDynamic = 32768
	dynamicCount = 1<<16 - firstDynamic
	// portLinger keeps an unused port served, to answer a peer whose SHUTDOWN
	// COMPLETE was lost and to spare the next dial a system call. It may take twice that.
	portLinger = 10 * time.Second
	// portTries bounds both the served ports that a dial tries to share and the
	// fresh ones that the link may refuse.
	portTries = 16
)

// ports has the link serve each SCTP port for as long as a listener, a dialer or
// an association uses it.
type ports struct {
	link   link.Link
	chores *host
	users  [1 << 16]atomic.Int32
	// lulls counts how often each has lost its last user since its timer started, so
	// that it needs only one. Zero means that it has no timer.
	lulls [1 << 16]atomic.Uint32
	// fixed lists the ports that the policy holds.
	fixed []uint16

	mu     sync.Mutex // held over system calls, so never by a shard's loop
	served map[uint16]bool
	// dynamic lists the served ports that we chose. Dialers share one as long as
	// their remote ports differ; dialing has each pair in use.
	dynamic     []uint16
	dialing     map[[2]uint16]int
	reuse, next int
}

func (p *ports) init(l link.Link, chores *host, seed uint64) {
	p.link, p.chores, p.next = l, chores, int(seed%dynamicCount)
	p.served, p.dialing = map[uint16]bool{}, map[[2]uint16]int{}
}

// hold counts one more user of a port that is served already.
func (p *ports) hold(port uint16) { p.users[port].Add(1) }

// drop undoes hold, serveAll or dialFrom. A shard may call it.
func (p *ports) drop(port uint16) {
	if p.users[port].Add(-1) == 0 && p.lulls[port].Add(1) == 1 {
		p.linger(port)
	}
}

func (p *ports) linger(port uint16) {
	p.chores.After(portLinger, func() {
		if p.lulls[port].CompareAndSwap(1, 0) {
			p.release(port)
		} else {
			p.lulls[port].Store(1)
			p.linger(port)
		}
	})
}

func (p *ports) release(port uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.served[port] || p.users[port].Load() != 0 {
		return
	}
	delete(p.served, port)
	if i := slices.Index(p.dynamic, port); i >= 0 {
		p.dynamic = slices.Delete(p.dynamic, i, i+1)
	}
	if err := p.link.Release(port); err != nil {
		p.chores.group.log.Warn("cannot release a port", zap.Uint16("port", port), zap.Error(err))
	}
}

func (p *ports) serve(port uint16) error {
	if !p.served[port] {
		if err := p.link.Serve(port); err != nil {
			return err
		}
		p.served[port] = true
	}
	p.hold(port)
	return nil
}

// serveAll holds all of the ports, or none.
func (p *ports) serveAll(list []uint16) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, port := range list {
		if err := p.serve(port); err != nil {
			for _, held := range list[:i] {
				p.drop(held)
			}
			return err
		}
	}
	return nil
}

// dialFrom holds a local port, of its own choice if that is zero, until hangUp.
func (p *ports) dialFrom(local, remote uint16) (port uint16, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if port = local; port != 0 {
		err = p.serve(port)
	} else {
		port, err = p.choose(remote)
	}
	if err == nil {
		p.dialing[[2]uint16{port, remote}]++
	}
	return port, err
}

func (p *ports) hangUp(local, remote uint16) {
	p.mu.Lock()
	pair := [2]uint16{local, remote}
	if p.dialing[pair]--; p.dialing[pair] == 0 {
		delete(p.dialing, pair)
	}
	p.mu.Unlock()
	p.drop(local)
}

func (p *ports) choose(remote uint16) (uint16, error) {
	tries := portTries
	if len(p.dynamic) > dynamicCount/2 {
		tries = len(p.dynamic)
	}
	for range min(tries, len(p.dynamic)) {
		p.reuse = (p.reuse + 1) % len(p.dynamic)
		if port := p.dynamic[p.reuse]; p.dialing[[2]uint16{port, remote}] == 0 {
			return port, p.serve(port)
		}
	}
	err := errors.New("all are in use")
	for n, refused := 0, 0; n < dynamicCount && refused < portTries; n++ {
		p.next = (p.next + 1) % dynamicCount
		if port := uint16(firstDynamic + p.next); !p.served[port] {
			if err = p.serve(port); err == nil {
				p.dynamic = append(p.dynamic, port)
				return port, nil
			}
			refused++
		}
	}
	return 0, fmt.Errorf("no local port from which to dial port %d: %w", remote, err)
}
