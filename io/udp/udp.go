// Package udp carries SCTP in UDP datagrams (RFC 6951). It needs no privileges.
//
// Each shard has a socket on each served address, and the kernel picks among
// them by verification tag. The link delivers packets for every SCTP port,
// served or not, since no other stack shares its UDP port.
package udp

import (
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/io/internal/sockio"
	"github.com/linkset-gw/linkset/io/link"
)

// DefaultPort is the UDP port registered for SCTP. Packets that name no port of
// the peer's are sent to it.
const DefaultPort = 9899

func init() { backend.Register("udp", sockio.Adopt) }

// Open binds a UDP port on every address of the interfaces. Port zero picks a
// free one, which Info reports. If the port is taken, the error wraps
// syscall.EADDRINUSE.
func Open(cfg link.Config, port uint16) (link.Link, error) {
	l, err := sockio.OpenUDP(cfg, port)
	if err != nil {
		return nil, err
	}
	return l, nil
}
