package handlertest_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/handler/handlertest"
)

func Example() {
	n := handlertest.New(nil) // in a test, pass t
	defer n.Close()
	gateway := n.Endpoint(handlertest.Config{Listen: map[uint16]handler.Handler{7: echo.New()}})
	c := n.Peer(handlertest.PeerConfig{}).Dial(gateway, 7)

	n.Cut(gateway.Addr())
	c.Send(0, 0, []byte("hello"))
	n.Advance(10 * time.Second)
	fmt.Println(len(c.Take()), "replies while the link is cut")

	n.Mend(gateway.Addr())
	fmt.Printf("%s\n", c.Receive().Data)
	// Output:
	// 0 replies while the link is cut
	// hello
}

// spy echoes, and keeps its host and what it learns of each association.
type spy struct {
	handler.Handler
	host   handler.Host
	infos  []handler.Info
	shards map[int]bool
}

func newSpy() *spy { return &spy{Handler: echo.New(), shards: map[int]bool{}} }

func (s *spy) Start(h handler.Host) error {
	s.host = h
	return nil
}

func (s *spy) Open(c handler.Context, a handler.Association) handler.Session {
	s.infos, s.shards[c.Shard()] = append(s.infos, *a.Info()), true
	return s.Handler.Open(c, a)
}

func TestTimersFireOnTime(t *testing.T) {
	s := newSpy()
	n := handlertest.Pair(t, s).Network()
	start, fired := s.host.Now(), time.Duration(0)
	s.host.After(time.Hour, func() { fired = s.host.Now().Sub(start) })
	if n.Advance(time.Hour - time.Millisecond); fired != 0 {
		t.Errorf("fired after %v", fired)
	}
	if n.Advance(time.Minute); fired != time.Hour {
		t.Errorf("fired after %v", fired)
	}
}

func TestUsesEveryShard(t *testing.T) {
	n, s := handlertest.New(t), newSpy()
	gw := n.Endpoint(handlertest.Config{Shards: 4, Listen: map[uint16]handler.Handler{7: s}})
	for range 16 {
		c := n.Peer(handlertest.PeerConfig{}).Dial(gw, 7)
		if c.Send(0, 0, []byte("x")); len(c.Take()) != 1 {
			t.Error("no echo without time passing")
		}
	}
	if len(s.shards) != 4 {
		t.Errorf("shards %v", s.shards)
	}
}

func TestEndsOfAnAssociation(t *testing.T) {
	for want, end := range map[handler.Reason]func(*handlertest.Endpoint, *handlertest.Conn){
		handler.Shutdown:    func(gw *handlertest.Endpoint, _ *handlertest.Conn) { gw.Shutdown() },
		handler.Unreachable: func(gw *handlertest.Endpoint, _ *handlertest.Conn) { gw.Close() },
		handler.LocalAbort:  func(_ *handlertest.Endpoint, c *handlertest.Conn) { c.Abort("enough") },
	} {
		n := handlertest.New(t)
		gw := n.Endpoint(handlertest.Config{Listen: map[uint16]handler.Handler{7: echo.New()}})
		c := n.Peer(handlertest.PeerConfig{}).Dial(gw, 7)
		end(gw, c)
		n.Advance(time.Hour)
		e, _ := c.Down()
		if e.Reason != want || !slices.ContainsFunc(c.Events(), func(e handler.Event) bool { return e.Kind == handler.Down }) {
			t.Errorf("ended by %q, want %q", e.Reason, want)
		}
	}
}

func TestNamedPeersAndRestart(t *testing.T) {
	n, s := handlertest.New(t), newSpy()
	sg, msc := n.Peer(handlertest.PeerConfig{Listen: []uint16{9}}), n.Peer(handlertest.PeerConfig{})
	gw := n.Endpoint(handlertest.Config{Listen: map[uint16]handler.Handler{7: s}, Peers: []handlertest.NamedPeer{
		{Name: "sg", Addrs: sg.Addrs(), Port: 9, Connect: true, Handler: s}, {Name: "msc", Addrs: msc.Addrs()},
	}})
	sg.Accept()
	msc.DialFrom(5000, gw, 7)
	msc.Close()
	n.Peer(handlertest.PeerConfig{Addrs: msc.Addrs()}).DialFrom(5000, gw, 7)
	var got []string
	for _, info := range s.infos {
		got = append(got, fmt.Sprintf("%s %t %t", info.Peer, info.Outgoing, info.Restarted))
	}
	if want := []string{"sg true false", "msc false false", "msc false true"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTrafficSurvivesOneCutPath(t *testing.T) {
	addrs := func(host string) []netip.Addr {
		return []netip.Addr{netip.MustParseAddr("192.0.2." + host), netip.MustParseAddr("2001:db8::" + host)}
	}
	n := handlertest.New(t)
	gw := n.Endpoint(handlertest.Config{Addrs: addrs("1"), Listen: map[uint16]handler.Handler{7: echo.New()}})
	c := n.Peer(handlertest.PeerConfig{Addrs: addrs("2")}).Dial(gw, 7)
	n.Advance(time.Minute)
	n.Cut(gw.Addr())
	c.Send(0, 0, []byte("x"))
	c.Receive()
	if paths := c.Status().Paths; len(paths) != 2 || paths[0].Current {
		t.Errorf("paths %+v", paths)
	}
}

func TestFailsADialToAClosedPort(t *testing.T) {
	n := handlertest.New(nil)
	defer n.Close()
	defer func() {
		if recover() == nil {
			t.Error("the dial succeeded")
		}
	}()
	n.Peer(handlertest.PeerConfig{}).Dial(n.Peer(handlertest.PeerConfig{}).Endpoint, 7)
}
