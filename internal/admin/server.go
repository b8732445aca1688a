package admin

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/linkset-gw/linkset/internal/text"
)

const (
	maxRequest     = 64 << 10
	requestTimeout = 10 * time.Second
	// closeTimeout is how long a closing server lets clients read their answers.
	closeTimeout = time.Second
	// acceptPause keeps a process that is out of descriptors from spinning.
	acceptPause = 50 * time.Millisecond
)

// Call is a command in progress.
type Call struct {
	Request
	// Conn is the client's connection. Nothing past the request has been read
	// from it, provided that the client waits for a reply before it writes more.
	Conn *net.UnixConn
}

// Write sends p as the Data of a Reply.
func (c *Call) Write(p []byte) (int, error) {
	if err := json.NewEncoder(c.Conn).Encode(Reply{Data: p}); err != nil {
		return 0, err
	}
	return len(p), nil
}

// UntilHangUp returns a context that also ends when the client stops sending.
// It takes over reading from Conn.
func (c *Call) UntilHangUp(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, c.Conn) // any end will do
	}()
	return ctx
}

// Command carries out a call and returns its last reply. The context ends when
// the server closes.
type Command func(ctx context.Context, c *Call) (Reply, error)

// Server answers on an admin socket.
type Server struct {
	listener *net.UnixListener
	commands map[string]Command
	cancel   context.CancelFunc
	running  sync.WaitGroup
}

// Serve answers on l, which it owns, until Close.
func Serve(l *net.UnixListener, commands map[string]Command) *Server {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{listener: l, commands: commands, cancel: cancel}
	s.running.Go(func() {
		for {
			conn, err := l.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				time.Sleep(acceptPause)
				continue
			}
			s.running.Go(func() { s.answer(ctx, conn) })
		}
	})
	return s
}

// Close closes the listener and waits for the calls in progress.
func (s *Server) Close() error {
	err := s.listener.Close()
	s.cancel()
	s.running.Wait()
	return err
}

func (s *Server) answer(ctx context.Context, conn *net.UnixConn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now().Add(closeTimeout)) })()
	reply, err := s.call(ctx, conn)
	if err != nil {
		reply = Reply{Error: err.Error()}
	}
	if reply.Done = true; ctx.Err() != nil {
		_ = conn.SetDeadline(time.Now().Add(closeTimeout))
	}
	_ = json.NewEncoder(conn).Encode(reply) // the client may have gone
}

func (s *Server) call(ctx context.Context, conn *net.UnixConn) (Reply, error) {
	c := Call{Conn: conn}
	late := time.AfterFunc(requestTimeout, func() { _ = conn.CloseRead() })
	line, err := bufio.NewReader(io.LimitReader(conn, maxRequest)).ReadBytes('\n')
	late.Stop()
	if err == nil {
		err = json.Unmarshal(line, &c.Request)
	}
	if err != nil {
		return Reply{}, fmt.Errorf("not a request: %w (send one line of JSON, or use the gateway command)", err)
	}
	command, ok := s.commands[c.Command]
	if !ok {
		cure := text.Suggest(c.Command, slices.Sorted(maps.Keys(s.commands)))
		return Reply{}, fmt.Errorf("the running gateway has no command %q (%s)", c.Command, cure)
	}
	return command(ctx, &c)
}
