package shard

import "github.com/linkset-gw/linkset/handler"

// Poller is a handler that sends by the clock, as a load generator does, and has
// no core to spare for a goroutine of its own.
type Poller interface {
	// Poll is called in each round of each shard, between input and output. While
	// it reports busy, the shard does not sleep.
	Poll(c handler.Context, _ Round) (busy bool)
}

// Round keeps handlers outside this module from being Pollers.
type Round struct{}

func (s *shard) poll() {
	for _, h := range *s.group.hosts.Load() {
		if h.poller != nil && h.poller.Poll(s, Round{}) {
			s.lively = true
		}
	}
}
