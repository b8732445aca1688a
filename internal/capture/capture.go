// Package capture copies packets out of the shards and writes them as pcapng.
//
// Shards see packets without their IP envelope, so the IP header in a capture
// is rebuilt from the addresses. The SCTP packet is the real one.
package capture

import (
	"context"
	"encoding/binary"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/linkset-gw/linkset/io/link"
)

// A session holds two buffers of this size: shards fill one while the other is
// written out. What does not fit is lost.
const (
	bufferBytes   = 4 << 20
	bufferPackets = 16 << 10
)

// Filter chooses packets. A zero field matches all.
type Filter struct {
	// Remote lists the networks of the far end.
	Remote []netip.Prefix
	// LocalPort and RemotePort match that end; Port matches either.
	LocalPort, RemotePort, Port uint16
}

func (f *Filter) match(p *link.Packet, outbound bool) bool {
	var local, remote uint16
	if len(p.Data) >= 4 {
		remote, local = binary.BigEndian.Uint16(p.Data), binary.BigEndian.Uint16(p.Data[2:])
	}
	if outbound {
		local, remote = remote, local
	}
	return p.ICMP == link.NoICMP &&
		(f.Port == 0 || f.Port == local || f.Port == remote) &&
		(f.LocalPort == 0 || f.LocalPort == local) && (f.RemotePort == 0 || f.RemotePort == remote) &&
		(len(f.Remote) == 0 || slices.ContainsFunc(f.Remote, func(n netip.Prefix) bool { return n.Contains(p.Remote) }))
}

type record struct {
	packet   link.Packet // Data lies in the buffer's bytes
	at       time.Time
	outbound bool
}

type buffer struct {
	records []record
	bytes   []byte
}

func newBuffer() buffer {
	return buffer{make([]record, 0, bufferPackets), make([]byte, 0, bufferBytes)}
}

// Session is one capture.
type Session struct {
	filter Filter
	wake   chan struct{}

	mu      sync.Mutex // never held while writing
	filling buffer
	lost    uint64
}

// NewSession returns a capture that waits for packets.
func NewSession(f Filter) *Session {
	return &Session{filter: f, wake: make(chan struct{}, 1), filling: newBuffer()}
}

// Add copies the matching packets of a batch. Any shard may call it: it neither
// allocates nor waits for the reader.
func (s *Session) Add(batch []link.Packet, outbound bool) {
	if !slices.ContainsFunc(batch, func(p link.Packet) bool { return s.filter.match(&p, outbound) }) {
		return
	}
	s.mu.Lock()
	b, now := &s.filling, time.Now()
	for _, p := range batch {
		switch {
		case !s.filter.match(&p, outbound):
		case len(b.records) == bufferPackets || len(b.bytes)+len(p.Data) > bufferBytes:
			s.lost++
		default:
			b.bytes = append(b.bytes, p.Data...)
			p.Data = b.bytes[len(b.bytes)-len(p.Data):]
			b.records = append(b.records, record{p, now, outbound})
		}
	}
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Lost is the number of matching packets that found no room.
func (s *Session) Lost() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lost
}

// Stream writes pcapng to out until ctx ends or, if limit is positive, that
// many packets are written. It returns their number.
func (s *Session) Stream(ctx context.Context, out io.Writer, limit int) (written int, err error) {
	start := time.Now()
	w, err := pcapgo.NewNgWriterInterface(out,
		pcapgo.NgInterface{Name: "linkset", LinkType: layers.LinkTypeRaw, TimestampResolution: 9},
		pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "Linkset"}})
	if err != nil {
		return 0, err
	}
	var frame []byte
	for full, last := newBuffer(), false; !last; {
		if err := w.Flush(); err != nil {
			return written, err
		}
		select {
		case <-s.wake:
		case <-ctx.Done():
		}
		last = ctx.Err() != nil
		s.mu.Lock()
		full, s.filling = s.filling, buffer{full.records[:0], full.bytes[:0]}
		s.mu.Unlock()
		for i := range full.records {
			if frame, err = full.records[i].write(w, frame[:0]); err != nil {
				return written, err
			}
			if written++; written == limit {
				last = true
				break
			}
		}
	}
	lost, end := s.Lost(), time.Now()
	if err := w.WriteInterfaceStats(0, pcapgo.NgInterfaceStatistics{
		StartTime: start, EndTime: end, LastUpdate: end, PacketsReceived: uint64(written) + lost, PacketsDropped: lost,
	}); err != nil {
		return written, err
	}
	return written, w.Flush()
}

func (r *record) write(w *pcapgo.NgWriter, frame []byte) ([]byte, error) {
	p := &r.packet
	from, to, flags := p.Remote, p.Local, pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}
	if r.outbound {
		from, to, flags.Direction = to, from, pcapgo.NgEpbFlagDirectionOutbound
	}
	frame = append(appendIP(frame, from, to, p.DSCP, len(p.Data)), p.Data...)
	info := gopacket.CaptureInfo{Timestamp: r.at, CaptureLength: len(frame), Length: len(frame)}
	return frame, w.WritePacketWithOptions(info, frame, pcapgo.NgPacketOptions{Flags: &flags})
}

// appendIP appends to an empty b the IP header for an SCTP packet of n bytes.
func appendIP(b []byte, from, to netip.Addr, dscp uint8, n int) []byte {
	const hops, sctp = 64, byte(layers.IPProtocolSCTP)
	if to.Is6() {
		b = append(b, 0x60|dscp>>2, dscp<<6, 0, 0, byte(n>>8), byte(n), sctp, hops)
		return append(append(b, from.AsSlice()...), to.AsSlice()...)
	}
	n += 20
	b = append(b, 0x45, dscp<<2, byte(n>>8), byte(n), 0, 0, 0x40, 0, hops, sctp, 0, 0)
	b = append(append(b, from.AsSlice()...), to.AsSlice()...)
	binary.BigEndian.PutUint16(b[10:], gopacket.FoldChecksum(gopacket.ComputeChecksum(b, 0)))
	return b
}
