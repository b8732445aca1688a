package handler

import "context"

// Portable is a handler whose associations survive a take-over by a new
// process. Those of any other handler are shut down gracefully first.
type Portable interface {
	// Save returns the handler's state. The shards are paused and the control
	// queue is empty. It must change nothing: if the take-over fails, this
	// process carries on. Later releases of the handler must read what it writes.
	Save() ([]byte, error)
	// Restore runs in the new process, after Start and in place of Open. It
	// returns a session for each association, in the same order; their IDs are
	// unchanged. Held messages are offered again afterwards. An error refuses
	// the take-over. What it queues or sends waits until the take-over is certain.
	Restore(state []byte, open []Association) ([]Session, error)
}

// Negotiator is a [Portable] handler that can refuse a take-over before anything
// pauses. Both methods run on the control goroutine.
type Negotiator interface {
	// Terms runs in the old process, and describes what a successor must be able
	// to carry on.
	Terms() ([]byte, error)
	// Accept runs in the new process, after Start. Its error names the change of
	// configuration that cannot be carried over.
	Accept(terms []byte) error
}

// Drainer is a [Portable] handler that has work in progress on goroutines of
// its own.
type Drainer interface {
	// Drain is called before the shards pause, on a goroutine where it may block.
	// It holds new messages and returns once those already taken are finished,
	// or with an error when ctx ends. The gateway calls undo, if it is not nil,
	// should this process carry on after all.
	Drain(ctx context.Context) (undo func(), err error)
}
