package handler

import (
	"context"
	"errors"
	"time"

	"github.com/linkset-gw/linkset/internal/handoff"
)

type portablePool struct {
	*pool
	portable PooledPortable
}

func (p *portablePool) Terms() ([]byte, error)    { return termsOf(p.user) }
func (p *portablePool) Accept(terms []byte) error { return offer(p.user, terms) }

func (p *portablePool) Drain(ctx context.Context) (func(), error) {
	p.draining.Store(true)
	resume := func() {
		p.draining.Store(false)
		p.waiters.Wake()
	}
	// A shard may be queueing a message that it accepted before the flag rose.
	if err := handoff.AwaitBarrier(ctx, p.host.Barrier); err != nil {
		return resume, err
	}
	if err := p.awaitIdle(ctx); err != nil {
		return resume, err
	}
	d, ok := p.user.(Drainer)
	if !ok {
		return resume, nil
	}
	undo, err := d.Drain(ctx)
	return func() {
		if undo != nil {
			undo()
		}
		resume()
	}, err
}

func (p *portablePool) Save() ([]byte, error) {
	// Events and new associations reach the pool even while it drains.
	if err := p.awaitIdleFor(time.Second); err != nil {
		return nil, err
	}
	return p.portable.Save()
}

func (p *portablePool) Restore(state []byte, open []Association) ([]Session, error) {
	sessions := make([]Session, len(open))
	pooled := make([]*PooledAssociation, len(open))
	for i, a := range open {
		s := p.newSession(a)
		sessions[i], pooled[i] = s, &s.assoc
	}
	users, err := p.portable.Restore(state, pooled)
	if err != nil {
		return nil, err
	}
	if len(users) != len(open) {
		return nil, errSessionCount
	}
	for i, user := range users {
		s := sessions[i].(*poolSession)
		s.user, s.opened = user, true
		if user == nil {
			s.fail("refused")
		}
	}
	return sessions, nil
}

var errSessionCount = errors.New("a handler's Restore must return one session for each association")
