package logs

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sys/unix"
)

const hostile = "a\x1b[2J\nforged\u009b\u202e"

func TestJSONOffATerminal(t *testing.T) {
	var out bytes.Buffer
	log, flush := New(&out, "auto", zap.NewAtomicLevel())
	log.Debug("hidden")
	log.Info(hostile, zap.String("detail", hostile))
	flush()
	var entry struct{ Msg, Detail string }
	if err := json.Unmarshal(out.Bytes(), &entry); err != nil || entry.Msg != hostile || entry.Detail != hostile {
		t.Errorf("%v in %s", err, &out)
	}
	if strings.ContainsAny(strings.TrimSuffix(out.String(), "\n"), "\x1b\n\u009b\u202e") {
		t.Errorf("not escaped: %q", &out)
	}
}

func TestConsoleOnATerminal(t *testing.T) {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skipf("needs a pseudo-terminal: %v", err)
	}
	defer master.Close()
	if err := unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0); err != nil {
		t.Fatal(err)
	}
	n, _ := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	terminal, err := os.OpenFile(fmt.Sprintf("/dev/pts/%d", n), os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	log, flush := New(terminal, "auto", zap.NewAtomicLevel())
	log.Warn(hostile)
	flush()
	terminal.Close()
	shown, _ := io.ReadAll(master) // ends with EIO
	if want := `  WARN  a\u001b[2J\u000aforged\u009b\u202e` + "\r\n"; !strings.HasSuffix(string(shown), want) {
		t.Errorf("the terminal shows %q", shown)
	}
}

func TestStuckReaderDoesNotBlock(t *testing.T) {
	r, w := io.Pipe()
	log, flush := New(w, "json", zap.NewAtomicLevel())
	const total = 2 * queueLines
	for range total {
		log.Info("line")
	}
	written := 0
	for lines := json.NewDecoder(r); ; written++ {
		var entry struct {
			Lost int `json:"lines_lost"`
		}
		if err := lines.Decode(&entry); err != nil {
			t.Fatal(err)
		}
		if entry.Lost > 0 {
			if written+entry.Lost != total {
				t.Errorf("%d written and %d lost of %d", written, entry.Lost, total)
			}
			break
		}
	}
	flush()
}

func TestFloodIsLimitedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		core, seen := observer.New(zap.InfoLevel)
		var limiter Limiter
		log := limiter.Wrap(zap.New(core)).With(zap.Int("shard", 0))
		for range 10_000 {
			log.Warn("bad packet")
		}
		if seen.Len() != messageBurst || limiter.Suppressed() != 10_000-messageBurst {
			t.Fatalf("%d logged, %d suppressed", seen.Len(), limiter.Suppressed())
		}
		time.Sleep(messageEvery)
		log.Warn("bad packet")
		if got := seen.All()[messageBurst].ContextMap()["suppressed"]; got != uint64(10_000-messageBurst) {
			t.Errorf("suppressed = %v", got)
		}
		for i := range 100_000 {
			log.Warn(fmt.Sprint("varying ", i))
		}
		if n := seen.Len(); n < totalBurst || n > totalBurst+messageBurst {
			t.Errorf("%d entries from a flood of varying messages", n)
		}
	})
}
