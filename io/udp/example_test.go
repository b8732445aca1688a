package udp_test

import (
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/io/link"
	"github.com/linkset-gw/linkset/io/udp"
)

// A link on the loopback interface sends a packet to itself.
func ExampleOpen() {
	l, err := udp.Open(link.Config{Interfaces: []string{"lo"}, Shards: 1, Steering: link.NewSteering(1)}, 0)
	if err != nil {
		log.Fatal(err)
	}
	defer l.Close()
	port, self := l.Ports()[0], netip.MustParseAddr("127.0.0.1")

	data := port.Buffer(12)
	copy(data, "SCTP header.")
	port.Send([]link.Packet{{Data: data, Local: self, Remote: self, UDPPort: l.Info().UDPPort}})

	batch := make([]link.Packet, link.Batch)
	for port.Receive(batch) == 0 {
		port.Wait(time.Second)
	}
	fmt.Printf("%s from %v\n", batch[0].Data, batch[0].Remote)
	// Output: SCTP header. from 127.0.0.1
}
