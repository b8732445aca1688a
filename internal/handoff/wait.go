package handoff

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/linkset-gw/linkset/core/assoc"
)

// Signal wakes every goroutine that waits for some state to change. Its zero
// value is ready for use, and Notify costs little while nobody waits.
type Signal struct {
	ch atomic.Pointer[chan struct{}]
}

// Next returns a channel that the next Notify closes. Call it before looking at
// the state, so that a change in between is not missed.
func (s *Signal) Next() <-chan struct{} {
	for {
		if ch := s.ch.Load(); ch != nil {
			return *ch
		}
		ch := make(chan struct{})
		if s.ch.CompareAndSwap(nil, &ch) {
			return ch
		}
	}
}

// Notify announces a change that has been made.
func (s *Signal) Notify() {
	if s.ch.Load() == nil {
		return
	}
	if ch := s.ch.Swap(nil); ch != nil {
		close(*ch)
	}
}

// Await returns once done reports true, which it asks after every Notify.
func (s *Signal) Await(ctx context.Context, done func() bool) error {
	for {
		changed := s.Next()
		if done() {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// AwaitBarrier returns once a handler's barrier has passed, so that no shard is
// still acting on what it read before the call.
func AwaitBarrier(ctx context.Context, barrier func(func())) error {
	passed := make(chan struct{})
	barrier(func() { close(passed) })
	select {
	case <-passed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Sender is the sending side of an association.
type Sender interface {
	Send(m *assoc.Message) error
}

// Room lets goroutines wait for space in an association's send buffer.
type Room struct{ changed Signal }

// Observe must be given every event of the association.
func (r *Room) Observe(e *assoc.Event) {
	if e.Kind == assoc.Writable || e.Kind == assoc.ShuttingDown || e.Kind == assoc.Down {
		r.changed.Notify()
	}
}

// Send sends m. While the buffer is full it calls wait, which returns nil once
// the channel is closed, or an error to give up with.
func (r *Room) Send(to Sender, m *assoc.Message, wait func(<-chan struct{}) error) error {
	err := to.Send(m)
	for errors.Is(err, assoc.ErrFull) {
		changed := r.changed.Next()
		if err = to.Send(m); errors.Is(err, assoc.ErrFull) {
			if err := wait(changed); err != nil {
				return err
			}
		}
	}
	return err
}

// Resumer is an association that may be holding messages.
type Resumer interface{ Resume() }

// Waiters is the set of associations that hold messages for want of something
// that they share. After Add, look again whether it is still wanting.
type Waiters struct {
	some atomic.Bool
	mu   sync.Mutex
	set  map[Resumer]struct{}
}

// Add makes the next Wake resume a.
func (w *Waiters) Add(a Resumer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.set == nil {
		w.set = map[Resumer]struct{}{}
	}
	w.set[a] = struct{}{}
	w.some.Store(true)
}

// Remove forgets an association that has ended.
func (w *Waiters) Remove(a Resumer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.set, a)
}

// Wake resumes them all, in random order, and empties the set.
func (w *Waiters) Wake() {
	if !w.some.Load() {
		return
	}
	w.mu.Lock()
	set := w.set
	w.set = nil
	w.some.Store(false)
	w.mu.Unlock()
	for a := range set {
		a.Resume()
	}
}
