package m3ua

import (
	"errors"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// This file sends management messages. It runs on the control goroutine.

// The most bytes of management messages that wait for room in the send buffer of
// a configured peer and of a dynamic one. A peer that reads none is aborted.
const (
	maxOutbox        = 16 << 20
	maxDynamicOutbox = 1 << 20
)

// letter is a management message that waits to be sent.
type letter struct {
	Stream uint16 `json:"stream"`
	Data   []byte `json:"data"`
}

// cork delays management messages until no shard can be sending DATA by an
// earlier plan.
func (l *link) cork() {
	l.corks++
	l.h.quiesce(func() {
		l.corks--
		l.flush()
	})
}

// send sends a management message that must not be lost.
func (l *link) send(b wire.Builder) { l.sendOn(0, b) }

func (l *link) sendOn(stream uint16, b wire.Builder) {
	if l.ending || l.user != nil {
		return
	}
	l.outbox, l.outboxBytes = append(l.outbox, letter{stream, b}), l.outboxBytes+len(b)
	l.flush()
	if l.outboxBytes > maxOutbox || l.peer == "" && l.outboxBytes > maxDynamicOutbox {
		// Not at once: the caller may be walking over the members.
		l.outbox, l.outboxBytes = nil, 0
		l.h.do(func() { l.abort("the peer reads no M3UA management messages") })
	}
}

// advise sends a management message that may be lost: one that answers traffic,
// and would pile up behind a peer that does not read.
func (l *link) advise(b wire.Builder) {
	const backlog = 64
	if len(l.outbox) > backlog {
		l.h.book.suppressed.Add(1)
		return
	}
	l.send(b)
}

func (l *link) flush() {
	for l.corks == 0 && len(l.outbox) > 0 {
		next := l.outbox[0]
		err := l.assoc.Send(&handler.Message{Data: next.Data, PPID: wire.PPID, Stream: next.Stream})
		if errors.Is(err, handler.ErrFull) {
			return
		}
		if err == nil {
			l.h.book.countMessage(outbound, wire.KindOf(next.Data))
		} else {
			l.h.book.suppressed.Add(1)
		}
		l.outbox, l.outboxBytes = l.outbox[1:], l.outboxBytes-len(next.Data)
	}
	if len(l.outbox) == 0 {
		l.outbox = nil
	}
}

// keepPulse runs T(beat) while the ASP is up (RFC 4666 §4.3.4.6).
func (l *link) keepPulse() {
	period := l.h.layout.timers.Beat
	if period == 0 || l.user != nil || !l.up && !l.ownUp {
		l.pulse.stop()
		l.silence = 0
	} else if !l.pulse.running() {
		l.pulse.start(l.h, period, l.takePulse)
	}
}

func (l *link) takePulse() {
	// A peer that we hold back is not silent: we are not listening.
	if heard := l.received.Sum() + l.spoken; heard != l.heard || l.waits.Load() > 0 {
		l.heard, l.silence = heard, 0
	} else if l.silence++; l.silence >= 2 {
		l.abort("no answer to BEAT")
		return
	}
	l.advise(beat(0))
	l.keepPulse()
}
