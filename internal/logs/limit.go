package logs

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// One message may appear messageBurst times at once and then once a second.
// The total has a bound of its own, for messages whose text varies.
const (
	messageBurst, messageEvery = 100, time.Second
	totalBurst, totalEvery     = 2000, 20 * time.Millisecond
)

// Limiter bounds the rate of a log. The zero value is ready to use.
type Limiter struct {
	mu         sync.Mutex
	total      bucket
	messages   [1024]bucket // by hash, so that memory is bounded
	suppressed atomic.Uint64
}

var seed = maphash.MakeSeed()

// Wrap returns log with the limit applied. The first entry to pass after others
// of its kind were left out says how many, in the field "suppressed".
func (l *Limiter) Wrap(log *zap.Logger) *zap.Logger {
	return log.WithOptions(zap.WrapCore(func(c zapcore.Core) zapcore.Core { return limited{c, l} }))
}

// Suppressed is the number of entries left out so far.
func (l *Limiter) Suppressed() uint64 { return l.suppressed.Load() }

func (l *Limiter) admit(e zapcore.Entry) (missed uint64, ok bool) {
	b := &l.messages[maphash.String(seed, e.Message)%uint64(len(l.messages))]
	l.mu.Lock()
	defer l.mu.Unlock()
	if !b.take(e.Time, messageBurst, messageEvery) || !l.total.take(e.Time, totalBurst, totalEvery) {
		b.missed++
		l.suppressed.Add(1)
		return 0, false
	}
	missed, b.missed = b.missed, 0
	return missed, true
}

// bucket is a token bucket, kept as the time at which it will be full again.
type bucket struct {
	full   time.Time
	missed uint64
}

func (b *bucket) take(now time.Time, burst, every time.Duration) bool {
	if b.full.Before(now) {
		b.full = now
	}
	if b.full.Sub(now) > (burst-1)*every {
		return false
	}
	b.full = b.full.Add(every)
	return true
}

type limited struct {
	zapcore.Core
	limiter *Limiter
}

func (c limited) With(fields []zap.Field) zapcore.Core {
	return limited{c.Core.With(fields), c.limiter}
}

func (c limited) Check(e zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if !c.Enabled(e.Level) {
		return checked
	}
	switch missed, ok := c.limiter.admit(e); {
	case !ok:
		return checked
	case missed > 0:
		return c.Core.With([]zap.Field{zap.Uint64("suppressed", missed)}).Check(e, checked)
	}
	return c.Core.Check(e, checked)
}
