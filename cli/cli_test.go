package cli

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/handler/sctpnet"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func matches(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
			t.Errorf("nothing matches %q in:\n%s", pattern, text)
		}
	}
}

// sayer answers each message with a word, and uses every optional interface.
type sayer struct {
	prometheus.Gauge
	word          atomic.Value
	starts, stops atomic.Int32
	// stall, if not nil, blocks the shard in Open until it is closed.
	stall chan struct{}
}

type sayerConfig struct {
	Word string        `yaml:"word"`
	Wait time.Duration `yaml:"wait"`
}

type emptyWord struct{}

func (emptyWord) Error() string     { return "is empty (say something)" }
func (emptyWord) KeyPath() []string { return []string{"word"} }

func newSayer() *sayer {
	return &sayer{Gauge: prometheus.NewGauge(prometheus.GaugeOpts{Name: "sayer_up", Help: "Test."})}
}

func (s *sayer) plugin(name string) Plugin[sayerConfig] {
	prepare := func(_ handler.Handler, c sayerConfig, _ Env) (func(), error) {
		if c.Word == "" {
			return nil, emptyWord{}
		}
		return func() { s.word.Store(c.Word) }, nil
	}
	return Plugin[sayerConfig]{
		Name: name, Reload: prepare,
		New: func(c sayerConfig, env Env) (handler.Handler, error) {
			commit, err := prepare(s, c, env)
			if err == nil {
				commit()
			}
			return s, err
		},
		Flags: func(fs *flag.FlagSet) func(*sayerConfig) {
			word := fs.String(name+"-word", "", "say `WORD`")
			return func(c *sayerConfig) {
				if *word != "" {
					c.Word = *word
				}
			}
		},
	}
}

func (s *sayer) Start(handler.Host) error { s.starts.Add(1); return nil }
func (s *sayer) Stop()                    { s.stops.Add(1) }

func (s *sayer) Report() []handler.Table {
	return []handler.Table{{Name: "words", Columns: []string{"word"}, Rows: [][]string{{s.word.Load().(string)}}}}
}

func (s *sayer) Command(name string, _ []string) (string, error) {
	if name == "panic" {
		panic("as asked")
	}
	return s.word.Load().(string), nil
}

func (s *sayer) Save() ([]byte, error) { return nil, nil }
func (s *sayer) Restore([]byte, []handler.Association) ([]handler.Session, error) {
	return nil, errors.ErrUnsupported
}

func (s *sayer) Open(c handler.Context, a handler.Association) handler.Session {
	if s.stall != nil {
		<-s.stall
	}
	return saying{echo.New().Open(c, a), s}
}

type saying struct {
	handler.Session
	sayer *sayer
}

func (s saying) Message(c handler.Context, m *handler.Message) handler.Verdict {
	return s.Session.Message(c, &handler.Message{Data: []byte(s.sayer.word.Load().(string))})
}

type syncBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

// embedded is a program with handlers of its own, run in this process.
type embedded struct {
	t       *testing.T
	dir     string
	options []Option
	log     syncBuffer
	gateway *admin.Gateway
	stop    func()
}

func embed(t *testing.T, options ...Option) *embedded {
	dir, err := os.MkdirTemp("", "cli") // short, for a socket's name
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return &embedded{t: t, dir: dir, options: options}
}

func (e *embedded) write(file string) string {
	path := filepath.Join(e.dir, "g.yaml")
	must(e.t, os.WriteFile(path, []byte("version: 1\nio: udp\nudp-port: 0\nshards: 1\nmetrics: 127.0.0.1:0\ndynamic-peers: true\n"+file), 0o600))
	return path
}

func (e *embedded) runTo(ctx context.Context, out io.Writer, args []string) int {
	return newProgram("mine", out, out, e.options).run(ctx, append(args, "--admin", filepath.Join(e.dir, "admin")))
}

// expect runs a command line and checks its exit status and output.
func (e *embedded) expect(args string, status int, patterns ...string) {
	e.t.Helper()
	var out syncBuffer
	if got := e.runTo(e.t.Context(), &out, strings.Fields(args)); got != status {
		e.t.Errorf("%s: exit status %d, want %d:\n%s", args, got, status, &out)
	}
	matches(e.t, out.String(), patterns...)
}

func (e *embedded) serve(file string, args ...string) {
	ctx, cancel := context.WithCancel(context.Background())
	args, done := append(args, "--config", e.write(file)), make(chan int, 1)
	go func() { done <- e.runTo(ctx, &e.log, args) }()
	e.stop = sync.OnceFunc(func() {
		if cancel(); <-done != 0 {
			e.t.Errorf("the gateway failed:\n%s", &e.log)
		}
	})
	e.t.Cleanup(e.stop)
	lab.Wait(e.t, "the gateway", func() bool { return len(done) > 0 || strings.Contains(e.log.String(), `"ready"`) })
	reply, err := admin.Do(ctx, filepath.Join(e.dir, "admin"), admin.Request{Command: "status", Filter: admin.Filter{Tables: []string{"gateway"}}}, nil)
	must(e.t, err)
	e.gateway = reply.Status.Gateway
}

func (e *embedded) get(path string) string {
	resp, err := http.Get("http://" + e.gateway.Metrics + path)
	must(e.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	must(e.t, err)
	return resp.Status + "\n" + string(body)
}

func (e *embedded) dial(ctx context.Context, port uint16) (*sctpnet.Conn, error) {
	far, err := sctpnet.Open(linkset.Config{IO: linkset.UDP, UDPPort: linkset.AnyUDPPort, Shards: 1, ShutdownTimeout: time.Millisecond})
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = far.Close() })
	return far.Dial(ctx, sctpnet.Addr{IPs: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Port: port, UDPPort: e.gateway.UDPPort})
}

func (e *embedded) answers(port uint16, ppid uint32, want string) {
	e.t.Helper()
	ctx, cancel := context.WithTimeout(e.t.Context(), lab.Patience)
	defer cancel()
	conn, err := e.dial(ctx, port)
	must(e.t, err)
	must(e.t, conn.WriteMessage(ctx, handler.Message{Data: []byte("asked"), PPID: ppid}))
	if m, err := conn.ReadMessage(ctx); err != nil || string(m.Data) != want {
		e.t.Errorf("port %d, PPID %d: got %q, %v; want %q", port, ppid, m.Data, err, want)
	}
	must(e.t, conn.Shutdown(ctx))
}

func TestHandlersByPortAndByPPID(t *testing.T) {
	t.Parallel()
	a, b, idle := newSayer(), newSayer(), newSayer()
	e := embed(t, a.plugin("a"), b.plugin("b"), idle.plugin("idle"), Handler("echo", echo.New()))
	// Handler a has a port and a PPID; b has only a PPID.
	const listeners = "listeners:\n- {port: 1, handler: a}\n- {port: 2, handler: echo, ppids: {10: a, 11: b}}\n"
	e.serve(listeners+"a: {word: one}\nb: {word: overridden}", "--b-word", "two\x1b[2J")
	e.answers(1, 11, "one")
	e.answers(2, 10, "one")
	e.answers(2, 11, "two\x1b[2J")
	e.answers(2, 12, "asked")
	e.expect("status", 0, `^2 +10=a,11=b,echo$`, `^a words:\nWORD\none$`, `^b words:\nWORD\ntwo\\u001b\[2J$`)
	e.expect("command b anything", 0, `^two\\u001b\[2J$`)
	e.expect("command a panic", 1, `^mine: handler a .*panicked`)
	matches(t, e.get("/metrics"), `^sayer_up{handler="a"} 0$`, `^sayer_up{handler="b"} 0$`, `^linkset_handler_panics_total 1$`)

	e.write(listeners + "a: {word: ''}")
	e.expect("reload", 1, `g.yaml:10: a.word: is empty \(say something\)`)
	e.write("listeners: [{port: 1, handler: b}, {port: 2, ppids: {20: a}}]\na: {word: three}")
	e.expect("reload", 0)
	e.answers(1, 0, "two\x1b[2J")
	e.answers(2, 20, "three")
	e.expect("status b", 0, `^b words:`)

	e.stop()
	for name, s := range map[string]*sayer{"a": a, "b": b} {
		if s.starts.Load() != 1 || s.stops.Load() != 1 {
			t.Errorf("%s was started %d times and stopped %d times", name, s.starts.Load(), s.stops.Load())
		}
	}
	if idle.starts.Load() != 0 {
		t.Error("a handler that nothing names was started")
	}
}

func TestAChoiceByPPIDIsPortableIfItsHandlersServeNowhereElse(t *testing.T) {
	for listen, want := range map[string]bool{
		"1/3=a,1=echo": true, "1/3=a,2/3=a": true, "1/3=a,1/4=a,2=echo": true, "1/3=a,2=a": false, "1/3=a,2/4=a": false,
	} {
		p := newProgram("mine", io.Discard, io.Discard, []Option{Handler("a", newSayer()), Handler("echo", echo.New())})
		cmd := p.versionCommand()
		flags := p.addGatewayFlags(cmd)
		must(t, cmd.ParseFlags([]string{"--io", "udp", "--listen", listen}))
		file, err := p.load(flags)
		must(t, err)
		s, err := p.settle(file, nil)
		must(t, err)
		if _, got := s.config.Listeners[0].Handler.(handler.Portable); got != want {
			t.Errorf("%s: portable is %v", listen, got)
		}
	}
}

func TestSectionsAndRegistration(t *testing.T) {
	t.Parallel()
	e := embed(t, newSayer().plugin("a"))
	for file, pattern := range map[string]string{
		"a: {wrod: x}":           `g.yaml:7: a.wrod: unknown key \(did you mean "word"\?\)`,
		"a:\n word: x\n wait: 5": `g.yaml:9: a.wait: the duration 5 has no unit`,
		"b: {word: x}":           `g.yaml:7: b: unknown key`,
		"listeners: []":          `g.yaml:7: listeners: nothing to serve`,
	} {
		e.expect("check "+e.write(file), 1, pattern)
	}
	e.expect("--help", 0, `--a-word WORD`, `handlers: a\b`, `^  mine --iface eth1$`)

	embed(t, Handler("My-Own", echo.New())).expect("version", 1, `handler "My-Own": not a usable name`)
	embed(t, Handler("peers", echo.New())).expect("version", 1, `handler "peers": another handler or a key`)
	embed(t, Plugin[int]{Name: "x"}).expect("version", 1, `Plugin.New is nil`)
	embed(t, Handler("x", nil)).expect("--io udp --listen 7=x", 1, `x: .*return a pointer`)
	var loud *bool
	embed(t, Command{
		Name: "hello", Flags: func(fs *flag.FlagSet) { loud = fs.Bool("loud", false, "") },
		Run: func(_ context.Context, args []string, out io.Writer) error {
			if !*loud {
				return errors.New("too quiet")
			}
			_, err := io.WriteString(out, strings.ToUpper(args[0]))
			return err
		},
	}).expect("hello --loud there", 0, "^THERE$")
}

func TestAStuckShardStarvesTheWatchdog(t *testing.T) {
	s := newSayer()
	s.stall = make(chan struct{})
	e := embed(t, s.plugin("a"))
	path := filepath.Join(e.dir, "notify")
	systemd, err := net.ListenPacket("unixgram", path)
	must(t, err)
	defer systemd.Close()
	var feeds atomic.Int64
	go func() {
		for b := make([]byte, 64); ; {
			if n, _, err := systemd.ReadFrom(b); err != nil {
				return
			} else if string(b[:n]) == "WATCHDOG=1" {
				feeds.Add(1)
			}
		}
	}()
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "60000")
	e.serve("listeners: {port: 1, handler: a}\na: {word: x}")
	release := sync.OnceFunc(func() { close(s.stall) })
	defer release()
	lab.Wait(t, "the watchdog to be fed", func() bool { return feeds.Load() > 0 })

	go func() { _, _ = e.dial(t.Context(), 1) }()
	var health string
	lab.Wait(t, "/healthz to fail", func() bool { health = e.get("/healthz"); return !strings.HasPrefix(health, "200") })
	matches(t, health, `^503`, `shard 0 does not answer.*an inline handler may be blocking it`)
	starved := feeds.Load()
	logged := strings.Count(e.log.String(), "not feeding the watchdog")
	lab.Wait(t, "the log to say so", func() bool { return strings.Count(e.log.String(), "not feeding the watchdog") > logged })
	if feeds.Load() != starved {
		t.Error("the watchdog is fed while a shard is stuck")
	}

	release()
	lab.Wait(t, "the watchdog to be fed again", func() bool { return feeds.Load() > starved })
	matches(t, e.get("/healthz"), `^200`)
}
