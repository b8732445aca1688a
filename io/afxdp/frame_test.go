package afxdp

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"

	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/internal/netmon"
	"github.com/linkset-gw/linkset/io/link"
)

var ours6, theirs6 = netip.MustParseAddr(lab.Gateway6), netip.MustParseAddr(lab.Peer6)

// reference builds a frame with gopacket.
func reference(t testing.TB, src, dst netmon.MAC, vlan uint16, p link.Packet) []byte {
	ethernet := &layers.Ethernet{SrcMAC: src[:], DstMAC: dst[:], EthernetType: layers.EthernetTypeIPv6}
	from, to := net.IP(p.Local.AsSlice()), net.IP(p.Remote.AsSlice())
	all := []gopacket.SerializableLayer{
		ethernet,
		&layers.IPv6{Version: 6, TrafficClass: p.DSCP << 2, HopLimit: 64, NextHeader: layers.IPProtocolSCTP, SrcIP: from, DstIP: to},
		gopacket.Payload(p.Data),
	}
	if p.Local.Is4() {
		ethernet.EthernetType = layers.EthernetTypeIPv4
		all[1] = &layers.IPv4{Version: 4, TOS: p.DSCP << 2, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: layers.IPProtocolSCTP, SrcIP: from, DstIP: to}
	}
	if vlan != 0 {
		all = slices.Insert(all, 1, gopacket.SerializableLayer(&layers.Dot1Q{VLANIdentifier: vlan, Type: ethernet.EthernetType}))
		ethernet.EthernetType = layers.EthernetTypeDot1Q
	}
	buffer := gopacket.NewSerializeBuffer()
	must(t, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...))
	return buffer.Bytes()
}

func TestHeadersMatchAReference(t *testing.T) {
	src, dst, data := netmon.MAC{2, 1, 2, 3, 4, 5}, netmon.MAC{2, 6, 7, 8, 9, 10}, bytes.Repeat([]byte{0xab}, maxMTU)
	high := netip.MustParseAddr("203.0.113.255") // makes the checksum carry
	for _, pair := range [][2]netip.Addr{{ours, theirs}, {high, high}, {ours6, theirs6}} {
		for _, vlan := range []uint16{0, 4094} {
			var tmpl template
			tmpl.init(&netmon.Interface{MAC: src, VLAN: vlan}, dst, pair[0], pair[1])
			for size := 12; size < maxMTU; size += 1 + size/16 {
				var room [headroom]byte
				p := link.Packet{Data: data[:size], Local: pair[0], Remote: pair[1], DSCP: uint8(size % 64)}
				tmpl.write(&room, size, p.DSCP)
				want := reference(t, src, dst, vlan, p)
				if !bytes.HasPrefix(want, room[tmpl.start:]) {
					t.Fatalf("got %x, want %.64x", room[tmpl.start:], want)
				}
				var got link.Packet // the reference pads a short frame
				if !parse(want, &got) || !bytes.Equal(got.Data, p.Data) || got.Remote != p.Local || got.Local != p.Remote {
					t.Fatalf("%.64x parsed as %d bytes, %v > %v", want, len(got.Data), got.Remote, got.Local)
				}
			}
		}
	}
}

func TestBadIPHeadersAreRefused(t *testing.T) {
	frame := func(from, to netip.Addr) []byte {
		return reference(t, netmon.MAC{}, netmon.MAC{}, 0, link.Packet{Data: make([]byte, 40), Local: from, Remote: to})
	}
	corrupt := frame(theirs, ours)
	corrupt[ethernetHeader+8]++
	for name, f := range map[string][]byte{
		"checksum":       corrupt,
		"IPv4 cut short": frame(theirs, ours)[:73],
		"IPv6 cut short": frame(theirs6, ours6)[:93],
		"IPv4-mapped":    frame(theirs6, netip.AddrFrom16(ours.As16())),
	} {
		if parse(f, new(link.Packet)) {
			t.Errorf("%s: accepted", name)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, addr := range []netip.Addr{ours, ours6} {
		f.Add(reference(f, netmon.MAC{}, netmon.MAC{}, 7, link.Packet{Data: make([]byte, 12), Local: addr, Remote: addr}))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		var p link.Packet
		if parse(slices.Clip(frame), &p) && (len(p.Data) > len(frame)-ethernetHeader-ipv4Header || p.Local.Is4() != p.Remote.Is4()) {
			t.Errorf("%d bytes from %v to %v", len(p.Data), p.Remote, p.Local)
		}
	})
}

// Not every kernel has VLAN interfaces, so the link is told that a veth is one.
func TestVLANOnTheWire(t *testing.T) {
	near, far := lab.Pair(t, lab.Wire{})
	ourMAC, theirMAC := netmon.MAC(near.Link("eth1").Attrs().HardwareAddr), netmon.MAC(far.Link("eth1").Attrs().HardwareAddr)
	must(t, near.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: near.Link("eth1").Attrs().Index, State: netlink.NUD_PERMANENT, IP: theirs.AsSlice(), HardwareAddr: theirMAC[:],
	}))
	open := func(h *lab.Host) *xdpLink {
		var opened link.Link
		h.Do(func() (err error) {
			opened, err = Open(link.Config{Interfaces: []string{"eth1"}, Shards: 1, Steering: link.NewSteering(1)}, Generic)
			return err
		})
		l := opened.(*xdpLink)
		t.Cleanup(func() { l.Close() })
		l.Monitor().Close()
		l.Monitor().Snapshot().Interfaces[0].VLAN = 100
		must(t, l.Serve(2905))
		return l
	}
	from, to := open(near).ports[0], open(far).ports[0]
	data := append(from.Buffer(1480)[:0], 0, 1, 2905>>8, 2905&0xff, 1, 2, 3, 4)[:1480]
	sent := link.Packet{Data: data, Local: ours, Remote: theirs}
	want := reference(t, ourMAC, theirMAC, 100, sent)
	from.Send([]link.Packet{sent})

	batch := make([]link.Packet, 1)
	lab.Wait(t, "the packet", func() bool { return to.Receive(batch) == 1 })
	s := to.receivers[0]
	desc := s.rx.at(s.released)
	if got := s.queue.memory[desc.Addr:][:desc.Len]; !bytes.Equal(got, want) || !bytes.Equal(batch[0].Data, want[38:]) {
		t.Errorf("got %.48x, want %.48x", got, want)
	}
}
