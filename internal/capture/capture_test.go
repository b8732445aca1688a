package capture

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/linkset-gw/linkset/io/link"
)

func packet(local, remote string, from, to byte) link.Packet {
	return link.Packet{Local: netip.MustParseAddr(local), Remote: netip.MustParseAddr(remote), Data: []byte{0, from, 0, to, 11: 0}}
}

// drain ends the capture and describes each packet in it.
func drain(t *testing.T, s *Session, limit int) (packets []string, dropped uint64) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var out bytes.Buffer
	written, err := s.Stream(ctx, &out, limit)
	if err != nil {
		t.Fatal(err)
	}
	r, err := pcapgo.NewNgReader(&out, pcapgo.NgReaderOptions{
		StatisticsCallback: func(_ int, s pcapgo.NgInterfaceStatistics) { dropped = s.PacketsDropped },
	})
	if err != nil {
		t.Fatal(err)
	}
	for {
		data, _, options, err := r.ReadPacketDataWithOptions()
		if err != nil {
			break
		}
		p := gopacket.NewPacket(data, layers.LinkTypeRaw, gopacket.Default)
		if ip, ok := p.NetworkLayer().(*layers.IPv4); ok && gopacket.FoldChecksum(gopacket.ComputeChecksum(ip.Contents, 0)) != 0 {
			t.Error("bad IPv4 checksum")
		}
		packets = append(packets, fmt.Sprint(options.Flags.Direction, " ", p.NetworkLayer().NetworkFlow(), " ", p.TransportLayer().TransportFlow()))
	}
	if written != len(packets) {
		t.Errorf("%d reported and %d in the file", written, len(packets))
	}
	return packets, dropped
}

func TestFilters(t *testing.T) {
	const in4, out4, in6 = "1 192.0.2.2->192.0.2.1 50->7", "2 192.0.2.1->192.0.2.2 7->50", "1 2001:db8::2->2001:db8::1 7->9"
	for _, c := range []struct {
		filter Filter
		limit  int
		want   []string
	}{
		{Filter{}, 0, []string{in4, in6, out4}},
		{Filter{}, 2, []string{in4, in6}},
		{Filter{Port: 50}, 0, []string{in4, out4}},
		{Filter{LocalPort: 7}, 0, []string{in4, out4}},
		{Filter{RemotePort: 7}, 0, []string{in6}},
		{Filter{Remote: []netip.Prefix{netip.MustParsePrefix("2001:db8::/64")}}, 0, []string{in6}},
	} {
		s := NewSession(c.filter)
		batch := []link.Packet{packet("192.0.2.1", "192.0.2.2", 50, 7), packet("2001:db8::1", "2001:db8::2", 7, 9)}
		s.Add(batch, false)
		clear(batch[0].Data) // the shard reuses its buffers
		s.Add([]link.Packet{packet("192.0.2.1", "192.0.2.2", 7, 50)}, true)
		if got, _ := drain(t, s, c.limit); !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %q, want %q", c.filter, got, c.want)
		}
	}
}

func TestSlowReaderLosesCountedPackets(t *testing.T) {
	s, batch := NewSession(Filter{}), []link.Packet{packet("192.0.2.1", "192.0.2.2", 1, 2)}
	if allocs := testing.AllocsPerRun(bufferPackets+99, func() { s.Add(batch, false) }); allocs != 0 {
		t.Errorf("%v allocations a batch", allocs)
	}
	if got, dropped := drain(t, s, 0); len(got) != bufferPackets || dropped != 100 || s.Lost() != 100 {
		t.Errorf("%d captured, %d lost, %d in the file's statistics", len(got), s.Lost(), dropped)
	}
}
