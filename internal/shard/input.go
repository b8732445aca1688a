package shard

import (
	"encoding/binary"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/prefetch"
	"github.com/linkset-gw/linkset/io/link"
)

// Checksum says which SCTP checksums a group takes.
type Checksum uint8

// The choices.
const (
	CRC32c Checksum = iota
	Adler32
	// Auto answers each peer in the checksum of its INIT.
	Auto
)

// maxHops bounds the hand-offs of one packet. The second is for an association
// that came or went while the packet was on its way.
const maxHops = 2

// strideBytes is how much of a batch is fetched into the cache while the engine
// works on what comes before. Much more would stall the processor.
const strideBytes = 1024

type inbound struct {
	// cold says that packets arrive outside this core's cache. A socket's are copied
	// by this core, but a ring's are written by a device or by another core.
	cold     bool
	packets  [link.Batch]link.Packet
	data     [link.Batch][]byte
	good     [link.Batch]bool
	datagram assoc.Datagram
}

func (s *shard) input(batch []link.Packet) {
	if tap := s.group.tap.Load(); tap != nil {
		(*tap)(batch, false)
	}
	if !s.in.cold {
		s.admitBatch(batch)
		return
	}
	for n := fetchStride(batch); n > 0; {
		next := fetchStride(batch[n:])
		s.admitBatch(batch[:n])
		batch, n = batch[n:], next
	}
}

// fetchStride prefetches the first packets of a batch, and returns how many.
func fetchStride(batch []link.Packet) (n int) {
	for size := 0; n < len(batch) && size < strideBytes; n++ {
		prefetch.Bytes(batch[n].Data)
		size += len(batch[n].Data)
	}
	return n
}

func (s *shard) admitBatch(batch []link.Packet) {
	g, in := s.group, &s.in
	for i := range batch {
		in.data[i] = batch[i].Data
	}
	s.engine.Prefetch(in.data[:len(batch)])
	codec.Verify(in.data[:len(batch)], in.good[:len(batch)])
	for i := range batch {
		p := &batch[i]
		if p.ICMP != link.NoICMP || in.good[i] && g.checksum != Adler32 {
			s.admitPacket(p, false, 0)
		} else if s.checkOther(p, in.good[i]) {
			s.admitPacket(p, true, 0)
		}
	}
}

// checkOther reports whether a packet that did not pass as CRC32c passes as
// Adler-32. If not, it counts the drop.
func (s *shard) checkOther(p *link.Packet, goodCRC bool) bool {
	reason := dropBadChecksum
	switch {
	case codec.VerifyAdler32(p.Data):
		if s.group.checksum != CRC32c {
			return true
		}
		reason = dropAdler32
	case goodCRC:
		reason = dropCRC32c
	case len(p.Data) >= codec.HeaderLen && binary.BigEndian.Uint32(p.Data[8:]) == 0:
		reason = dropZeroChecksum
	}
	s.drops[reason]++
	if g, bit := s.group, uint32(1)<<reason; cures[reason] != "" && g.explained.Load()&bit == 0 && g.explained.Or(bit)&bit == 0 {
		g.warn(cures[reason], zap.Stringer("peer", p.Remote), zap.String("reason", dropNames[reason]))
	}
	return false
}

// admitPacket gives the engine a packet whose checksum is good, and hands it on
// if another shard owns it.
func (s *shard) admitPacket(p *link.Packet, adler32 bool, hops uint8) {
	var owner int
	if p.ICMP == link.NoICMP {
		d := &s.in.datagram
		d.Data, d.Local, d.Remote, d.UDPPort, d.Adler32 = p.Data, p.Local, p.Remote, p.UDPPort, adler32
		owner = s.engine.Input(d)
	} else {
		owner = s.engine.InputICMP(assoc.ICMP{
			Quote: p.Data, Remote: p.Remote, MTU: int(p.MTU),
			TooBig: p.ICMP == link.TooBig, NoProtocol: p.ICMP == link.NoProtocol,
		})
	}
	if owner == assoc.Consumed {
		return
	}
	if hops < maxHops && s.group.shards[owner].postPacket(p, adler32, hops+1) {
		s.handoffs++
	} else {
		s.drops[dropHandoff]++
	}
}
