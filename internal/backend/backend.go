// Package backend is what the gateway knows of the I/O back ends beyond
// link.Link: their view of the host, and how one passes to another process.
package backend

import (
	"bytes"
	"os"

	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/io/link"
)

// Monitor returns the monitor that a link follows and closes, or nil if it is
// not one of the three back ends.
func Monitor(l link.Link) *netmon.Monitor {
	if m, ok := l.(interface{ Monitor() *netmon.Monitor }); ok {
		return m.Monitor()
	}
	return nil
}

// Frames counts a link's AF_XDP frames, and those among them that are free or
// wait in a ring. The two agree on an idle link in copy mode that leaks none.
func Frames(l link.Link) (home, total int) {
	if f, ok := l.(interface{ Frames() (home, total int) }); ok {
		return f.Frames()
	}
	return 0, 0
}

// Ports returns a back end's own ports as link.Link.Ports does.
func Ports[P link.Port](own []P) []link.Port {
	ports := make([]link.Port, len(own))
	for i, p := range own {
		ports[i] = p
	}
	return ports
}

// KernelSCTP reports whether the kernel has SCTP of its own. It opens no SCTP
// socket to find out, because that would load the module.
func KernelSCTP() bool {
	protocols, _ := os.ReadFile("/proc/thread-self/net/protocols")
	return bytes.Contains(protocols, []byte("\nSCTP"))
}
