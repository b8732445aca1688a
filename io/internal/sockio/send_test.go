package sockio

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

// The batch has several runs, which together are more than can be joined at once.
func TestRunsArriveAsTheirPackets(t *testing.T) {
	for _, refused := range []bool{false, true} {
		t.Run(fmt.Sprint("GSO refused: ", refused), func(t *testing.T) {
			l, err := OpenUDP(link.Config{Interfaces: []string{"lo"}, Shards: 1, Steering: link.NewSteering(1)}, 0)
			if err != nil {
				t.Fatal(err)
			}
			defer l.Close()
			port, self := l.Port(0), netip.MustParseAddr("127.0.0.1")
			if port.refresh(); refused { // the kernel segments only with checksums
				if err := unix.SetsockoptInt(port.route(self, self).fd, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1); err != nil {
					t.Fatal(err)
				}
			}
			batch := make([]link.Packet, link.Batch)
			for i := range batch {
				data := bytes.Repeat([]byte{byte(i)}, 1200+i/20*4-i%20/19*600)
				copy(data[4:], "same")
				batch[i] = link.Packet{Data: data, Local: self, Remote: self, UDPPort: l.Info().UDPPort}
			}
			port.Send(batch)

			in := make([]link.Packet, link.Batch)
			for next, deadline := 0, time.Now().Add(time.Minute); next < len(batch); port.Wait(time.Millisecond) {
				for _, p := range in[:port.Receive(in)] {
					if next == len(batch) || !bytes.Equal(p.Data, batch[next].Data) {
						t.Fatalf("packet %d has %d bytes of %d", next, len(p.Data), p.Data[0])
					}
					next++
				}
				if time.Now().After(deadline) {
					t.Fatalf("%d packets arrived: %v", next, l.Counters())
				}
			}
			if !slices.Contains(l.Counters(), link.Counter{Name: "socket_sent", Value: link.Batch}) {
				t.Errorf("counters %v", l.Counters())
			}
		})
	}
}
