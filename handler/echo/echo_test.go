package echo_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/internal/seal"
	"github.com/linkset-gw/linkset/internal/swaptest"
)

func Example() {
	peer := handlertest.Pair(nil, echo.New())
	defer peer.Network().Close()
	peer.Send(7, 46, []byte("hello"))
	m := peer.Receive()
	fmt.Println(m.Stream, m.PPID, string(m.Data))
	// Output: 7 46 hello
}

func TestEchoesEverySize(t *testing.T) {
	c := handlertest.Pair(t, echo.New())
	for i, size := range []int{1, 1452, 1453, 256 << 10} {
		want := handler.Message{Data: bytes.Repeat([]byte{byte(i)}, size), Stream: uint16(i), PPID: 1 << (8 * i), Unordered: i%2 == 1}
		if err := c.TrySend(&want); err != nil {
			t.Fatal(err)
		}
		if m := c.Receive(); !bytes.Equal(m.Data, want.Data) || m.Stream != want.Stream || m.PPID != want.PPID || m.Unordered != want.Unordered {
			t.Errorf("%d bytes came back as %d on stream %d, PPID %d, unordered %t", size, len(m.Data), m.Stream, m.PPID, m.Unordered)
		}
	}
}

func TestFoldsStreamsThatItLacks(t *testing.T) {
	n, params := handlertest.New(t), handler.RFCParams()
	params.InStreams = 4
	gw := n.Endpoint(handlertest.Config{Listen: map[uint16]handler.Handler{7: echo.New()}})
	c := n.Peer(handlertest.PeerConfig{Params: &params}).Dial(gw, 7)
	c.Send(9, 0, []byte("x"))
	if m := c.Receive(); m.Stream != 1 {
		t.Errorf("stream %d, want 1", m.Stream)
	}
}

func TestHoldsBackAPeerThatDoesNotReadAndSurvivesATakeOver(t *testing.T) {
	h := swaptest.New(echo.New())
	c := handlertest.Pair(t, h)
	c.Stall()
	m, sent := handler.Message{Data: make([]byte, 1000)}, uint32(0)
	for before := ^sent; before != sent; c.Network().Advance(time.Second) {
		for before = sent; c.TrySend(&m) == nil; binary.BigEndian.PutUint32(m.Data, sent) {
			if sent++; sent > 20_000 {
				t.Fatal("the peer is never held back")
			}
		}
	}
	if err := h.Swap(c.Network(), echo.New(), nil); err != nil {
		t.Fatal(err)
	}
	c.Resume()
	for want := range sent {
		if got := binary.BigEndian.Uint32(c.Receive().Data); got != want {
			t.Fatalf("got message %d, want %d", got, want)
		}
	}
}

type sink struct {
	seal.Seal
	sent int
}

func (*sink) Shard() int { return 0 }

func (s *sink) Send(handler.Association, *handler.Message) error {
	s.sent++
	return nil
}

func TestAllocatesNothing(t *testing.T) {
	c, m := new(sink), &handler.Message{Data: []byte("x")}
	s := echo.New().Open(c, nil)
	if n := testing.AllocsPerRun(100, func() { s.Message(c, m) }); n != 0 || c.sent == 0 {
		t.Errorf("%v allocations, %d sent", n, c.sent)
	}
}
