package sctpnet_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/sctpnet"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func Example() {
	ctx := context.Background()
	loopback := linkset.Config{IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1}
	server, client := must(sctpnet.Open(loopback)), must(sctpnet.Open(loopback))
	defer server.Close()
	defer client.Close()
	listener := must(server.Listen(3868))

	out := must(client.Dial(ctx, sctpnet.Addr{
		IPs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: 3868, UDPPort: server.UDPPort(),
	}))
	if err := out.WriteMessage(ctx, handler.Message{Data: []byte("hello"), Stream: 1, PPID: 46}); err != nil {
		log.Print(err)
	}
	out.Close()

	in := must(listener.Accept(ctx))
	m := must(in.ReadMessage(ctx))
	fmt.Println(m.Stream, m.PPID, string(m.Data))
	_, err := in.ReadMessage(ctx)
	fmt.Println(err)
	// Output:
	// 1 46 hello
	// EOF
}
