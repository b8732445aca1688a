package afxdp

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/bpf"
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

// state describes a link's descriptors by their positions in a parcel. It says
// nothing of the rings, since queue.resync finds all that it needs in them.
type state struct {
	Mode    Mode
	Slow    sockio.State
	Devices []deviceState
}

type deviceState struct {
	Grant   grant
	Program []int
	// Queues holds, for each, the memory and then a socket for each shard.
	Queues [][]int
}

func (l *xdpLink) Export() (*backend.Parcel, error) {
	parcel := new(backend.Parcel)
	s, err := l.pack(parcel)
	if err = cmp.Or(err, backend.Seal(parcel, name, l.cfg, s)); err != nil {
		parcel.Close()
		return nil, errors.Join(err, l.Resume(nil))
	}
	return parcel, nil
}

func (l *xdpLink) pack(parcel *backend.Parcel) (s state, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tenure = max(l.tenure, sockio.Exported)
	s.Mode = l.mode
	if s.Slow, err = l.slow.Pack(parcel); err != nil {
		return s, err
	}
	add := func(fds []int) []int {
		for i, fd := range fds {
			position, failure := parcel.Add(fd)
			fds[i], err = position, cmp.Or(err, failure)
		}
		return fds
	}
	for _, d := range l.view.Load().devices {
		fds, failure := d.program.Descriptors()
		err = cmp.Or(err, failure)
		saved := deviceState{Grant: d.grant, Program: add(fds)}
		for _, q := range d.queues {
			fds := []int{q.memfd}
			for _, s := range q.sockets {
				fds = append(fds, s.fd)
			}
			saved.Queues = append(saved.Queues, add(fds))
		}
		s.Devices = append(s.Devices, saved)
	}
	return s, err
}

func adopt(cfg link.Config, s state, parcel *backend.Parcel) (backend.Portable, error) {
	if s.Slow.UDP || s.Mode > Generic {
		return nil, errDamaged
	}
	slow, err := sockio.Unpack(cfg, s.Slow, parcel)
	if err != nil {
		return nil, err
	}
	l := newLink(cfg, s.Mode, slow)
	l.tenure = sockio.Paused
	for _, saved := range s.Devices {
		d := &device{grant: saved.Grant}
		l.devices = append(l.devices, d)
		if err = d.adopt(saved, cfg.Shards, parcel); err != nil {
			err = fmt.Errorf("%s: adopt AF_XDP: %w", d.Name, err)
			break
		}
	}
	if err := l.start(err); err != nil {
		return nil, err
	}
	return l, nil
}

var errDamaged = errors.New("the link's state is damaged")

func (d *device) adopt(saved deviceState, shards int, parcel *backend.Parcel) (err error) {
	if d.Shards != shards || d.Queues != len(saved.Queues) || d.Senders < 1 || d.Senders > d.Queues {
		return errDamaged
	}
	take := func(positions []int) (fds []int) {
		for _, position := range positions {
			fd, failure := parcel.Take(position)
			fds, err = append(fds, fd), cmp.Or(err, failure)
		}
		return fds
	}
	if d.program, err = bpf.Join(d.Queues, shards, take(saved.Program)); err != nil {
		return err
	}
	for number, positions := range saved.Queues {
		if len(positions) != 1+shards {
			return errDamaged
		}
		q, fds := d.newQueue(number), take(positions)
		d.queues, q.memfd, q.zeroCopy = append(d.queues, q), fds[0], d.Mode == ZeroCopy
		for shard, s := range q.sockets {
			s.fd = fds[1+shard]
			err = cmp.Or(err, q.mapRings(s, d.sendsOn(shard) == number))
		}
		if errors.Is(err, unix.EBUSY) {
			return fmt.Errorf("%w (a take-over on AF_XDP needs Linux 6.4: restart instead)", err)
		}
		if err = cmp.Or(err, q.mapMemory()); err != nil {
			return err
		}
	}
	return nil
}

func (l *xdpLink) Pause() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tenure < sockio.Paused {
		l.tenure = sockio.Paused
		for _, p := range l.ports {
			p.rest()
			p.lent, p.reserved = 0, 0
		}
	}
	return l.slow.Pause()
}

func (l *xdpLink) Resume(paused []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.slow.Resume(paused)
	if l.tenure == sockio.Closed {
		return err
	}
	if l.tenure == sockio.Paused {
		for _, d := range l.view.Load().devices {
			for _, q := range d.queues {
				q.resync()
			}
			// The attachment is severed if the device has gone, which follow mends.
			if failure := d.program.Activate(); !errors.Is(failure, unix.ENOLINK) {
				err = cmp.Or(err, failure)
			}
		}
	}
	l.tenure = sockio.Owned
	failure := l.Monitor().Within(func() { err = cmp.Or(err, l.follow(l.Monitor().Snapshot(), true)) })
	return cmp.Or(err, failure)
}
