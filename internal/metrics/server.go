package metrics

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"
	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"
)

const (
	// maxConnections keeps clients from using up the process's descriptors.
	maxConnections = 256
	readTimeout    = 10 * time.Second
	idleTimeout    = 2 * time.Minute
	// closeTimeout is how long a closing server lets requests finish.
	closeTimeout = 3 * time.Second
)

// Listen opens the metrics port. A loopback address works even while the
// loopback interface is down, as it is in a new network namespace.
func Listen(address string) (*net.TCPListener, error) {
	config := net.ListenConfig{Control: func(_, address string, c syscall.RawConn) error {
		if a, err := netip.ParseAddrPort(address); err != nil || !a.Addr().IsLoopback() {
			return nil
		}
		return c.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) // bind reports what matters
		})
	}}
	l, err := config.Listen(context.Background(), "tcp", address)
	if err != nil {
		if errno := syscall.Errno(0); errors.As(err, &errno) {
			err = errno
		}
		return nil, fmt.Errorf("metrics address %s: %w (choose another with --metrics, or use --metrics off)", address, err)
	}
	return l.(*net.TCPListener), nil
}

// Endpoints are what a Server offers.
type Endpoints struct {
	Gatherer prometheus.Gatherer
	// Healthy and Ready return why not, or nil.
	Healthy, Ready func(context.Context) error
	Pprof          bool
	Log            *zap.Logger
}

// Server answers on the metrics port.
type Server struct {
	http     *http.Server
	listener net.Listener
	// accepting ends before any wait for connections begins.
	accepting, connections sync.WaitGroup
}

// Serve answers on l, which it owns, until Close.
func Serve(l net.Listener, e Endpoints) *Server {
	errorLog, _ := zap.NewStdLogAt(e.Log, zap.WarnLevel) // fails only for an unknown level
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(e.Gatherer, promhttp.HandlerOpts{
		ErrorLog: errorLog, ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 8,
	}))
	mux.Handle("GET /healthz", probe(e.Healthy))
	mux.Handle("GET /readyz", probe(e.Ready))
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "/metrics\n/healthz\n/readyz") })
	if e.Pprof {
		mux.HandleFunc("GET /debug/pprof/{name...}", profile)
	}
	s := &Server{listener: netutil.LimitListener(l, maxConnections)}
	s.http = &http.Server{Handler: mux, ErrorLog: errorLog, ReadHeaderTimeout: readTimeout, IdleTimeout: idleTimeout, ConnState: s.count}
	s.accepting.Go(func() {
		if err := s.http.Serve(s.listener); !errors.Is(err, net.ErrClosed) {
			e.Log.Error("the metrics listener failed", zap.Error(err))
		}
	})
	return s
}

func (s *Server) count(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		s.connections.Add(1)
	case http.StateClosed, http.StateHijacked:
		s.connections.Done()
	}
}

// Close closes the listener, and gives the connections that it has accepted a
// moment. http.Server.Shutdown would hang up on a request that it has yet to
// read, and a probe would fail during a take-over.
func (s *Server) Close() {
	_ = s.listener.Close()
	s.accepting.Wait()
	s.http.SetKeepAlivesEnabled(false)
	late := time.AfterFunc(closeTimeout, func() { _ = s.http.Close() })
	defer late.Stop()
	s.connections.Wait()
}

func probe(check func(context.Context) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := check(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	}
}
