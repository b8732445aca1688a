// Package afxdp carries SCTP over AF_XDP sockets, past the kernel's network stack.
// It needs CAP_NET_RAW, CAP_NET_ADMIN, CAP_BPF and CAP_IPC_LOCK.
//
// An XDP program steers each packet to the shard that owns its verification tag,
// whichever queue it came on. Raw sockets stand beside the rings as a slow path:
// for IP fragments, ICMP errors, next hops that the kernel has yet to resolve, and
// the moments in which an interface is being made anew.
package afxdp

import (
	"fmt"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

// Mode is how frames pass between the device and the process.
type Mode uint8

// The modes. All but Auto fail sooner than fall back to another.
const (
	// Auto takes the fastest mode that each device offers.
	Auto Mode = iota
	// ZeroCopy has the device use our memory directly.
	ZeroCopy
	// Driver runs the program in the driver, and copies frames.
	Driver
	// Generic runs the program after the driver, and works on any device.
	Generic
)

// String describes the mode for people.
func (m Mode) String() string {
	if m > Generic {
		return fmt.Sprintf("mode %d", uint8(m))
	}
	return [...]string{"auto", "zero-copy", "copy, driver XDP", "copy, generic XDP"}[m]
}

func init() { backend.Register(name, adopt) }

const name = "afxdp"

// Open attaches to the interfaces. Without the capabilities, the error wraps
// os.ErrPermission. If another gateway on one of the interfaces serves a port,
// the error from Serve wraps syscall.EADDRINUSE.
func Open(cfg link.Config, mode Mode) (link.Link, error) {
	if mode > Generic {
		return nil, fmt.Errorf("AF_XDP has no %v: use Auto, ZeroCopy, Driver or Generic", mode)
	}
	slow, err := sockio.OpenRaw(cfg)
	if err != nil {
		return nil, err
	}
	l := newLink(cfg, mode, slow)
	if err := l.start(l.openDevices()); err != nil {
		return nil, err
	}
	return l, nil
}
