package e2e_test

import (
	"bytes"
	"testing"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/lab"
)

// The peer is absent at first, and goes away again after each association.
func TestDialFromAFixedPortAndAgain(t *testing.T) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		near, far := lab.Pair(t, lab.Wire{})
		far.Drop("eth1", "ip saddr "+lab.Gateway4+" sctp sport != 2906")
		g := startEcho(t, near, backend, patientConfig(t, dialing(3000, 2906, lab.Peer4))...)
		lab.Wait(t, "a first attempt", func() bool { return g.sctp("out_packets") > 0 })
		server := burst("", 20)
		server.Port, server.Alone = 3000, true
		for range 2 {
			far.StartPeer(server).Finish()
		}
		if n := g.sctp("active_estabs"); n != 2 {
			t.Errorf("%d associations were opened, want 2", n)
		}
	})
}

// The far host's kernel fragments an INIT ACK with a large cookie, and puts the
// COOKIE ECHO together again.
func TestInitAckInFragments(t *testing.T) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		cookie := bytes.Repeat([]byte("a large cookie. "), 250)
		for _, ip := range ipVersions {
			t.Run(ip.name, func(t *testing.T) {
				near, far := lab.Pair(t, lab.Wire{})
				s := newScript(t, far, ip.peer, ip.gateway, 3000)
				s.toPort = 2906
				startEcho(t, near, backend, patientConfig(t, dialing(3000, 2906, ip.peer))...)
				fields, _, ok := s.receive(codec.TypeInit, lab.Patience).Init()
				if !ok {
					t.Fatal("no INIT came")
				}
				s.tag = fields.Tag
				echoed := s.ask(codec.TypeCookieEcho, func(b *codec.Builder) {
					scriptOffer(codec.TypeInitAck)(b)
					b.Param(codec.ParamStateCookie, cookie)
				})
				if !bytes.Equal(echoed.Value(), cookie) {
					t.Fatalf("the cookie came back as %q", echoed.Value())
				}
				s.send(func(b *codec.Builder) { b.Chunk(codec.TypeCookieAck, 0, nil) })
				s.converse()
			})
		}
	})
}
