package sim

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/core/codec"
)

// network carries packets. One travels on the subnet of its destination.
type network struct {
	w *world
	// wires is indexed by subnet and by the receiving host.
	wires [3][2]wire
	// dark says that subnet 0 is cut for good.
	dark bool
}

// wire is one direction of a subnet.
type wire struct {
	// cuts counts the faults that make it drop everything.
	cuts int
	// mtu, if not zero, is below what the routes say; icmp reports the drops.
	mtu  int
	icmp bool
}

// packet is a datagram as its receiver sees it, or else an ICMP error.
type packet struct {
	assoc.Datagram
	icmp *assoc.ICMP
	// hops counts the hand-offs between shards.
	hops int
}

func (w *world) address(subnet, host int) netip.Addr {
	if w.scenario.subnets[subnet].ipv6 {
		return netip.AddrFrom16([16]byte{0: 0xfd, 14: byte(subnet), 15: byte(host + 1)})
	}
	return netip.AddrFrom4([4]byte{10, 0, byte(subnet), byte(host + 1)})
}

func subnetOf(a netip.Addr) int { return int(a.As16()[14]) }

func (n *network) send(from *host, d *assoc.Datagram) {
	w, to := n.w, n.w.hosts[1-from.index]
	sub := subnetOf(d.Remote)
	p := packet{Datagram: assoc.Datagram{Data: slices.Clone(d.Data), Local: d.Remote, Remote: d.Local}}
	codec.Sign([][]byte{p.Data})
	w.result.Digest = w.result.Digest*31 + uint64(w.now) + uint64(binary.BigEndian.Uint32(p.Data[8:]))
	size := n.checkPacket(from, d)
	wire, sc := &n.wires[sub][to.index], &w.scenario
	stormy, fate := w.now < sc.calm, ""
	switch {
	case wire.cuts > 0 || sub == 0 && n.dark || from.unplugged[sub] > 0 || to.unplugged[sub] > 0:
		fate = "cut"
	case wire.mtu != 0 && size > wire.mtu:
		if fate = "too big"; wire.icmp {
			icmp := &assoc.ICMP{Quote: p.Data[:pick(w, 8, 48)], Remote: d.Remote, TooBig: true, MTU: wire.mtu}
			w.after(sc.subnets[sub].delay, func() { from.receive(packet{icmp: icmp}) })
		}
	case stormy && w.chance(sc.loss):
		fate = "lost"
	default:
		n.carry(to, p, stormy)
		for stormy && w.chance(sc.duplication) {
			n.carry(to, p, stormy)
		}
	}
	if w.trace != nil {
		w.logf("%v > %v %s %s", d.Local, d.Remote, describe(d.Data), fate)
	}
}

func (n *network) carry(to *host, p packet, stormy bool) {
	w, sc := n.w, &n.w.scenario
	delay := sc.subnets[subnetOf(p.Local)].delay
	if stormy && w.chance(sc.reordering) {
		delay += w.upTo(sc.straggle)
	}
	if stormy && w.chance(sc.corruption) {
		p.Data = slices.Clone(p.Data)
		p.Data[w.rng.IntN(len(p.Data))] ^= 1 << w.rng.IntN(8)
	}
	w.after(delay, func() {
		var ok [1]bool
		if codec.Verify([][]byte{p.Data}, ok[:]); ok[0] {
			to.receive(p)
		} else {
			w.see("bad checksum")
		}
	})
}

// checkPacket applies the rules that hold for every packet, and returns the size
// of its largest IP packet.
func (n *network) checkPacket(from *host, d *assoc.Datagram) int {
	w := n.w
	size := len(d.Data) + 20
	if d.Remote.Is6() {
		size += 20
	}
	if d.FragmentAt != 0 {
		size = min(size, int(d.FragmentAt))
		w.see("IP fragments")
	}
	if r, ok := from.Route(d.Remote); ok && size > r.MTU {
		w.failf("a packet of %d bytes for %v is too big for its route", size, d.Remote)
	}
	if !slices.Contains(from.addrs, d.Local) || d.Local.Is4() != d.Remote.Is4() {
		w.failf("a packet for %v comes from %v", d.Remote, d.Local)
	}
	var last codec.Data
	for rest := codec.Packet(d.Data).Chunks(); len(rest) > 0; {
		var c codec.Chunk
		if c, rest = rest.Next(); c == nil {
			w.failf("a packet holds a partial chunk")
			break
		}
		if last != nil && (c.Type() != codec.TypeData || !codec.Data(c).TSN().After(last.TSN())) { // RFC 9260 §6.10
			w.failf("chunks out of order: %s", describe(d.Data))
		}
		if c.Type() == codec.TypeData {
			last = codec.Data(c)
		} else if s, ok := c.Sack(); ok && c.Type() == codec.TypeSack && s.Gaps() > 0 {
			if _, end := s.Gap(s.Gaps() - 1); s.CumTSNAck()+codec.TSN(end) < s.CumTSNAck() {
				w.see("gap across the TSN wrap")
			}
		}
	}
	return size
}

var chunkNames = map[codec.ChunkType]string{
	codec.TypeInit: "INIT", codec.TypeInitAck: "INIT-ACK", codec.TypeHeartbeat: "HEARTBEAT",
	codec.TypeHeartbeatAck: "HEARTBEAT-ACK", codec.TypeAbort: "ABORT", codec.TypeShutdown: "SHUTDOWN",
	codec.TypeShutdownAck: "SHUTDOWN-ACK", codec.TypeError: "ERROR", codec.TypeCookieEcho: "COOKIE-ECHO",
	codec.TypeCookieAck: "COOKIE-ACK", codec.TypeShutdownComplete: "SHUTDOWN-COMPLETE", codec.TypePad: "PAD",
}

func describe(p codec.Packet) string {
	words := []string{fmt.Sprintf("%d>%d tag %08x len %d", p.SrcPort(), p.DstPort(), p.Tag(), len(p))}
	for c, rest := p.Chunks().Next(); c != nil; c, rest = rest.Next() {
		word := chunkNames[c.Type()]
		switch d, s := codec.Data(c), codec.Sack(c); c.Type() {
		case codec.TypeData:
			word = fmt.Sprintf("DATA(%d %04b %dB)", d.TSN(), d.Flags(), len(d.Payload()))
		case codec.TypeSack:
			word = fmt.Sprintf("SACK(%d window %d gaps %d)", s.CumTSNAck(), s.Window(), s.Gaps())
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

// handOffTime is the longest that a shard takes to notice new work.
const handOffTime = 100 * time.Microsecond
