package bare

import (
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/io/link"
)

const (
	mirrorMTU   = 1500
	mirrorSlots = 256
)

// Mirror is a link in memory on which each packet comes back, untouched, to the
// shard that sent it. An association whose two ports are equal then meets its own
// INIT, comes up as after a collision (RFC 9260 §5.2.1), and receives and
// acknowledges its own DATA. So each shard does all the work of one end, and
// waits for no other core.
type Mirror struct {
	seal.Seal
	ports []link.Port
	addrs []netip.Addr
}

// NewMirror returns a link with a port for each shard, and one address.
func NewMirror(shards int, local netip.Addr) *Mirror {
	m := &Mirror{addrs: []netip.Addr{local}}
	for range shards {
		m.ports = append(m.ports, &mirrorPort{wake: make(chan struct{}, 1)})
	}
	return m
}

// Ports implements [link.Link].
func (m *Mirror) Ports() []link.Port { return m.ports }

// Info implements [link.Link].
func (*Mirror) Info() link.Info { return link.Info{Backend: "memory", MaxMTU: mirrorMTU} }

// Serve implements [link.Link]. Every port is served.
func (*Mirror) Serve(uint16) error { return nil }

// Release implements [link.Link].
func (*Mirror) Release(uint16) error { return nil }

// Counters implements [link.Link]. A mirror drops nothing.
func (*Mirror) Counters() []link.Counter { return nil }

// Close implements [link.Link].
func (*Mirror) Close() error { return nil }

// Addrs implements [assoc.Routes].
func (m *Mirror) Addrs() []netip.Addr { return m.addrs }

// Route implements [assoc.Routes].
func (m *Mirror) Route(netip.Addr) (assoc.Route, bool) {
	return assoc.Route{Local: m.addrs[0], MTU: mirrorMTU}, true
}

// mirrorPort is a ring. The shard has the slots from freed to read, those up to
// sent wait for it, and those up to lent are being filled.
type mirrorPort struct {
	seal.Seal
	freed, read, sent, lent uint
	wake                    chan struct{}
	packets                 [mirrorSlots]link.Packet
	frames                  [mirrorSlots][mirrorMTU + 36]byte // whole cache lines
}

func (p *mirrorPort) Receive(batch []link.Packet) (n int) {
	for p.freed = p.read; n < len(batch) && p.read != p.sent; n++ {
		batch[n] = p.packets[p.read%mirrorSlots]
		p.read++
	}
	return n
}

func (p *mirrorPort) Buffer(size int) []byte {
	if p.lent-p.freed == mirrorSlots || size > mirrorMTU {
		return nil
	}
	p.lent++
	return p.frames[(p.lent-1)%mirrorSlots][:size]
}

func (p *mirrorPort) Send(batch []link.Packet) {
	for i := range batch {
		p.packets[p.sent%mirrorSlots] = batch[i]
		p.sent++
	}
	p.lent = p.sent
}

func (p *mirrorPort) Wait(timeout time.Duration) {
	if p.read == p.sent {
		select {
		case <-p.wake:
		case <-time.After(timeout):
		}
	}
}

func (p *mirrorPort) Wake() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}
