// Package rawsock carries SCTP over raw IP sockets. It needs CAP_NET_RAW, and a
// kernel whose own SCTP is not loaded.
//
// Each shard has a socket on each served address, with a filter that takes its
// own verification tags on the served ports.
package rawsock

import (
	"errors"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

func init() { backend.Register("raw", sockio.Adopt) }

// kernelSCTP is a variable so that a test can stand in for the kernel.
var kernelSCTP = backend.KernelSCTP

// Open opens raw sockets on every address of the interfaces. Without the
// capability, the error wraps os.ErrPermission. If another gateway on one of the
// interfaces serves a port, the error from Serve wraps syscall.EADDRINUSE.
func Open(cfg link.Config) (link.Link, error) {
	if kernelSCTP() {
		return nil, errors.New("raw sockets: the kernel's own SCTP is loaded and would abort our associations" +
			" (use the afxdp or udp back end, or put `install sctp /bin/false` in /etc/modprobe.d/no-sctp.conf and reboot)")
	}
	l, err := sockio.OpenRaw(cfg)
	if err != nil {
		return nil, err
	}
	return l, nil
}
