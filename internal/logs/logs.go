// Package logs builds the gateway's log: readable on a terminal and JSON
// elsewhere, escaped, limited in rate, and never in the way of a shard.
package logs

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"

	"github.com/linkset-gw/linkset/internal/text"
)

const (
	// queueLines is how many lines may wait for a slow reader.
	queueLines = 4096
	// flushTimeout bounds the wait for a reader that has stopped.
	flushTimeout = 2 * time.Second
)

// IsTerminal tells whether w is a terminal.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// ParseLevel reads the name of a log level.
func ParseLevel(name string) (zapcore.Level, error) {
	level, err := zapcore.ParseLevel(strings.ToLower(name))
	if err != nil || name == "" || level > zapcore.ErrorLevel {
		return 0, fmt.Errorf("%q is not a log level (use debug, info, warn or error)", name)
	}
	return level, nil
}

// New returns a log on w in the format "console", "json" or "auto". Call flush
// after the last entry.
func New(w io.Writer, format string, level zap.AtomicLevel) (log *zap.Logger, flush func()) {
	c := zap.NewProductionEncoderConfig()
	c.EncodeDuration = zapcore.StringDurationEncoder
	c.EncodeTime = zapcore.RFC3339NanoTimeEncoder
	encoder := zapcore.NewJSONEncoder(c)
	if format == "console" || format != "json" && IsTerminal(w) {
		c.EncodeTime = zapcore.TimeEncoderOfLayout("15:04:05.000")
		c.EncodeLevel = zapcore.CapitalLevelEncoder
		c.ConsoleSeparator = "  "
		encoder = zapcore.NewConsoleEncoder(c)
	}
	q := &queue{lines: make(chan string, queueLines), closing: make(chan struct{}), done: make(chan struct{})}
	go q.drain(w, encoder.Clone())
	return zap.New(zapcore.NewCore(encoder, zapcore.AddSync(q), level)), sync.OnceFunc(q.flush)
}

// queue stands between the shards and a terminal or pipe that may block.
type queue struct {
	lines         chan string
	closing, done chan struct{}
	lost          atomic.Uint64
}

// Write takes one whole entry.
func (q *queue) Write(entry []byte) (int, error) {
	select {
	case q.lines <- string(entry):
	default:
		q.lost.Add(1)
	}
	return len(entry), nil
}

func (q *queue) drain(w io.Writer, encoder zapcore.Encoder) {
	defer close(q.done)
	write := func(line string) {
		_, _ = io.WriteString(w, text.Escape(strings.TrimSuffix(line, "\n"))+"\n") // there is nowhere to report a failure
	}
	for {
		select {
		case line := <-q.lines:
			write(line)
		case <-q.closing:
			if len(q.lines) == 0 {
				return
			}
		}
		if len(q.lines) == 0 && q.lost.Load() > 0 {
			entry := zapcore.Entry{Level: zap.WarnLevel, Time: time.Now(), Message: "the log's reader was too slow"}
			if line, err := encoder.EncodeEntry(entry, []zap.Field{zap.Uint64("lines_lost", q.lost.Swap(0))}); err == nil {
				write(line.String())
			}
		}
	}
}

func (q *queue) flush() {
	close(q.closing)
	select {
	case <-q.done:
	case <-time.After(flushTimeout):
	}
}
