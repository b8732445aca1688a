package main

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler/discard"
	"github.com/linkset-gw/linkset/handler/echo"
)

func TestClient(t *testing.T) {
	gateway, err := linkset.New(linkset.Config{
		IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1,
		Listeners: []linkset.Listener{{Port: 7, Handler: echo.New()}, {Port: 9, Handler: discard.New()}},
	})
	if err != nil {
		t.Fatal(err)
	}
	ended := make(chan error)
	go func() { ended <- gateway.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	client := func(input, args string) (string, error) {
		var out strings.Builder
		all := strings.Fields("-timeout 1m -udp-port " + strconv.Itoa(int(gateway.UDPPort())) + " " + args)
		err := run(t.Context(), all, strings.NewReader(input), &out)
		return out.String(), err
	}

	got, err := client("hello\n\n\x1b[2J", "-stream 3 -ppid 46 127.0.0.1:7")
	if want := "stream 3 ppid 46 \"hello\"\nstream 3 ppid 46 \"\\x1b[2J\"\n"; got != want || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := client("hello\n", "-timeout 100ms 127.0.0.1:9"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a server that does not reply: %v", err)
	}
	for args, want := range map[string]string{
		"": "give one server", "localhost:7": "not an IP address", "-stream 65536 127.0.0.1:7": "65535",
		"-stream 60000 127.0.0.1:7": "no such outbound stream", "-io pigeon 127.0.0.1:7": "pigeon",
	} {
		if _, err := client("hello\n", args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
}
