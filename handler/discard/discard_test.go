package discard_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler/discard"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/internal/swaptest"
)

func Example() {
	peer := handlertest.Pair(nil, discard.New())
	defer peer.Network().Close()
	peer.Send(0, 0, []byte("hello"))
	peer.Network().Advance(time.Second)
	fmt.Println(peer.Status().Unacked, "unacknowledged,", len(peer.Take()), "replies")
	// Output: 0 unacknowledged, 0 replies
}

func TestTakesMoreThanAWindowAcrossATakeOver(t *testing.T) {
	h := swaptest.New(discard.New())
	c := handlertest.Pair(t, h)
	if err := h.Swap(c.Network(), discard.New(), nil); err != nil {
		t.Fatal(err)
	}
	for range 64 {
		c.Send(0, 0, make([]byte, 64<<10))
	}
	c.Network().Advance(time.Second)
	if s := c.Status(); s.Unsent+s.Unacked != 0 || s.MessagesOut != 64 || len(c.Take()) != 0 {
		t.Errorf("status %+v", s)
	}
}
