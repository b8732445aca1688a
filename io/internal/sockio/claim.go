package sockio

import (
	"errors"
	"fmt"
	"hash/crc32"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/netmon"
)

// PortSet is a set of SCTP ports that shards read without a lock.
type PortSet [1 << 10]atomic.Uint64

// Has reports whether a port is in the set.
func (s *PortSet) Has(port uint16) bool { return s[port>>6].Load()>>(port&63)&1 != 0 }

func (s *PortSet) put(port uint16, in bool) {
	if in {
		s[port>>6].Or(1 << (port & 63))
	} else {
		s[port>>6].And(^uint64(1 << (port & 63)))
	}
}

// claims keeps two gateways from serving one SCTP port on one interface, which
// the kernel cannot do for a protocol that it does not speak. A claim is a lock
// on one byte of the network namespace's file: it needs no directory, is seen
// from every container in that namespace, ends with the process, and passes to a
// successor with one descriptor.
type claims struct {
	fd         int
	interfaces []string
}

func openClaims(interfaces []string) (claims, error) {
	fd, err := unix.Open(netmon.NamespacePath, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return claims{fd: -1}, fmt.Errorf("%s: %w (mount /proc)", netmon.NamespacePath, err)
	}
	return claims{fd, interfaces}, nil
}

func span(iface string, kind int16, port uint16, count int) *unix.Flock_t {
	return &unix.Flock_t{Type: kind, Start: int64(crc32.ChecksumIEEE([]byte(iface)))<<16 | int64(port), Len: int64(count)}
}

// set claims or gives up a run of ports. The file opens only for reading, so the
// locks are shared ones, and rivals must look for each other.
func (c claims) set(port uint16, count int, held bool) error {
	kind := int16(unix.F_UNLCK)
	if held {
		kind = unix.F_RDLCK
	}
	var err error
	for _, iface := range c.interfaces {
		err = errors.Join(err, unix.FcntlFlock(uintptr(c.fd), unix.F_OFD_SETLK, span(iface, kind, port, count)))
	}
	return err
}

// rival fails if someone else has claimed a port.
func (c claims) rival(port uint16) error {
	for _, iface := range c.interfaces {
		lock := span(iface, unix.F_WRLCK, port, 1)
		if unix.FcntlFlock(uintptr(c.fd), unix.F_OFD_GETLK, lock) == nil && lock.Type != unix.F_UNLCK {
			return fmt.Errorf("SCTP port %d on %s: %w by another gateway (stop it, take it over, or choose another port)", port, iface, unix.EADDRINUSE)
		}
	}
	return nil
}

// sync makes the claims those of a set.
func (c claims) sync(ports *PortSet) error {
	first := 0
	for next := 1; next <= 1<<16; next++ {
		if held := ports.Has(uint16(first)); next == 1<<16 || ports.Has(uint16(next)) != held {
			if err := c.set(uint16(first), next-first, held); err != nil {
				return err
			}
			first = next
		}
	}
	return nil
}
