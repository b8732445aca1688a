package nats_test

import (
	"bytes"
	"context"
	"fmt"
	"log"

	natsgo "github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler/nats"
)

// A gateway whose port 3868 is served by workers.
func Example() {
	bridge, err := nats.New(nats.Config{URL: "nats://127.0.0.1:4222", Gateway: "east"})
	if err != nil {
		log.Fatal(err)
	}
	gateway, err := linkset.New(linkset.Config{IO: linkset.UDP, Listeners: []linkset.Listener{{Port: 3868, Handler: bridge}}})
	if err != nil {
		log.Fatal(err)
	}
	log.Print(gateway.Run(context.Background()))
}

// A worker needs nothing but a NATS client.
func Example_worker() {
	conn, err := natsgo.Connect("nats://127.0.0.1:4222")
	if err != nil {
		log.Fatal(err)
	}
	_, err = conn.QueueSubscribe("linkset.rx.*.3868.>", "workers", func(m *natsgo.Msg) {
		if err := m.Respond(bytes.ToUpper(m.Data)); err != nil {
			log.Print(err)
		}
	})
	if err != nil {
		log.Fatal(err)
	}
	select {}
}

func ExampleConfig() {
	fmt.Println(nats.Config{URL: "tls://east:secret@nats.example:4222", Gateway: "east"})
	// Output: {servers:[tls://nats.example:4222] gateway:"east" jetstream:false as:[]}
}
