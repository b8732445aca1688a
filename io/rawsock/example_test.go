package rawsock_test

import (
	"fmt"
	"log"
	"time"

	"github.com/linkset-gw/linkset/io/link"
	"github.com/linkset-gw/linkset/io/rawsock"
)

// One shard waits for the first SCTP packet to port 2905.
func ExampleOpen() {
	l, err := rawsock.Open(link.Config{Interfaces: []string{"eth1"}, Shards: 1, Steering: link.NewSteering(1)})
	if err == nil {
		defer l.Close()
		err = l.Serve(2905)
	}
	if err != nil {
		log.Print(err)
		return
	}
	port, batch := l.Ports()[0], make([]link.Packet, link.Batch)
	for port.Receive(batch) == 0 {
		port.Wait(time.Second)
	}
	fmt.Println(len(batch[0].Data), "bytes from", batch[0].Remote)
}
