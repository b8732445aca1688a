package node

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/capture"
	"github.com/linkset-gw/linkset/io/link"
)

// maxCaptures bounds the memory of the captures, and their cost to the shards.
const maxCaptures = 8

// captures are those in progress.
type captures struct {
	mu       sync.Mutex
	sessions []*capture.Session
	lost     uint64 // by those that have ended
}

func (n *Node) capture(ctx context.Context, c *admin.Call) (admin.Reply, error) {
	choice, err := n.current.Load().choose(c.Filter)
	if err != nil {
		return admin.Reply{}, err
	}
	s := capture.NewSession(choice.packets())
	if !n.addCapture(s) {
		return admin.Reply{}, fmt.Errorf("%d captures are running, which is the limit (end one)", maxCaptures)
	}
	defer n.removeCapture(s)
	n.log.Info("capture started", zap.String("peer", c.Filter.Peer), zap.Uint16("port", c.Filter.Port))
	written, err := s.Stream(c.UntilHangUp(ctx), c, c.Filter.Limit)
	n.log.Info("capture ended", zap.Int("packets", written), zap.Uint64("lost", s.Lost()))
	return admin.Reply{Text: fmt.Sprintf("%d packets captured, %d lost to a slow reader", written, s.Lost())}, err
}

func (n *Node) addCapture(s *capture.Session) bool {
	c := &n.captures
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.sessions) == maxCaptures {
		return false
	}
	c.sessions = append(c.sessions, s)
	n.tap(c.sessions)
	return true
}

func (n *Node) removeCapture(s *capture.Session) {
	c := &n.captures
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sessions = slices.DeleteFunc(c.sessions, func(other *capture.Session) bool { return other == s })
	n.tap(c.sessions)
	c.lost += s.Lost()
}

// tap leaves the shards no tap at all while there is no capture.
func (n *Node) tap(sessions []*capture.Session) {
	if sessions = slices.Clone(sessions); len(sessions) == 0 {
		n.group.SetTap(nil)
		return
	}
	n.group.SetTap(func(batch []link.Packet, outbound bool) {
		for _, s := range sessions {
			s.Add(batch, outbound)
		}
	})
}

// totals counts the captures in progress, and the packets that any has lost.
func (c *captures) totals() (running int, lost uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	lost = c.lost
	for _, s := range c.sessions {
		lost += s.Lost()
	}
	return len(c.sessions), lost
}
