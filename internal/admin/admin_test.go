package admin

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %q", err, text)
	}
}

func TestListen(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "admin.sock")
	first, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("the socket is %v, %v", info.Mode(), err)
	}
	_, err = Listen(path)
	wantError(t, err, "another gateway is running")

	first.SetUnlinkOnClose(false) // as after kill -9
	first.Close()
	second, err := Listen(path)
	if err != nil {
		t.Fatalf("a stale socket stopped a start: %v", err)
	}
	second.Close()
	_, err = Dial(path)
	wantError(t, err, "no gateway answers")

	if err := os.WriteFile(path, []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err = Listen(path)
	wantError(t, err, "not a socket")
	_, err = Listen(path + strings.Repeat("x", maxPath))
	wantError(t, err, "longer than")
	_, err = Listen("@abstract")
	wantError(t, err, "open to every user")
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(b []byte) (int, error) { return f(b) }

func TestCalls(t *testing.T) {
	path := filepath.Join(t.TempDir(), "admin.sock")
	l, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	s := Serve(l, map[string]Command{
		"join": func(_ context.Context, c *Call) (Reply, error) { return Reply{Text: strings.Join(c.Args, "+")}, nil },
		"fail": func(context.Context, *Call) (Reply, error) { return Reply{}, errors.New("as asked") },
		"stream": func(ctx context.Context, c *Call) (Reply, error) {
			_, err := c.Write([]byte{0, 255})
			<-c.UntilHangUp(ctx).Done()
			return Reply{Text: "finished"}, err
		},
	})
	idle, err := Dial(path) // must not hold up Close
	if err != nil {
		t.Fatal(err)
	}
	defer idle.Close()
	defer s.Close()

	if reply, err := Do(t.Context(), path, Request{Command: "join", Args: []string{"a", "b"}}, nil); err != nil || reply.Text != "a+b" {
		t.Errorf("join: %+v, %v", reply, err)
	}
	_, err = Do(t.Context(), path, Request{Command: "fail"}, nil)
	wantError(t, err, "as asked")
	_, err = Do(t.Context(), path, Request{Command: "streem"}, nil)
	wantError(t, err, `did you mean "stream"?`)

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var got bytes.Buffer
	reply, err := Do(ctx, path, Request{Command: "stream"}, writerFunc(func(b []byte) (int, error) { interrupt(); return got.Write(b) }))
	if err != nil || reply.Text != "finished" || got.String() != "\x00\xff" {
		t.Errorf("stream: %q, %+v, %v", &got, reply, err)
	}

	conn, err := Dial(path)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprintln(conn, "GET / HTTP/1.0")
	if answer, _ := io.ReadAll(conn); !bytes.Contains(answer, []byte("not a request")) {
		t.Errorf("the answer to nonsense is %s", answer)
	}
}

func TestRenderAlignsAndEscapes(t *testing.T) {
	s := Status{
		Associations: []Association{{ID: "a", Paths: []Path{{
			Remote: netip.MustParseAddr("2001:db8::2"), State: "active", Primary: true, RTTSeconds: 0.0015, RTOSeconds: 1, Cwnd: 4380, MTU: 1500,
		}}}},
		Tables:  []Table{{"m3ua", "asps", []string{"name", "info"}, []map[string]string{{"name": "a\x1b\tb", "info": "x"}, {"name": "c"}}}},
		Omitted: map[string]int{"m3ua asps": 7},
	}
	const want = `paths:
ID  LOCAL  REMOTE       STATE   USE      RTT    RTO  CWND  FLIGHT  MTU   ERRORS
a   -      2001:db8::2  active  primary  1.5ms  1s   4380  0       1500  0

m3ua asps:
NAME            INFO
a\u001b\u0009b  x
c               -
and 7 more (narrow the list with a filter, or use --limit 0)
`
	var got strings.Builder
	if s.Render(&got, []string{"paths", "asps"}); got.String() != want {
		t.Errorf("got\n%s", &got)
	}
}
