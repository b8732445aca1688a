package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/metrics"
	"github.com/linkset-gw/linkset/internal/takeover"
)

// The names of the listeners in an offer.
const adminSocket, metricsSocket = "admin", "metrics"

func (n *Node) portable() takeover.Gateway {
	a := n.current.Load()
	return takeover.Gateway{Link: n.link.(backend.Portable), Group: n.group, Names: func(h handler.Handler) string { return a.nameOf(h) }}
}

// give is the old process's side of a take-over.
func (n *Node) give(_ context.Context, c *admin.Call) (admin.Reply, error) {
	if n.giving.Swap(true) {
		return admin.Reply{}, errors.New("another process is taking it over (wait for that to end)")
	}
	defer n.giving.Store(false)
	n.changing.Lock()
	defer n.changing.Unlock()
	if p := phase(n.phase.Load()); p != serving {
		return admin.Reply{}, fmt.Errorf("it is %v, not serving (try again in a moment)", p)
	}
	sockets := []takeover.Socket{{Name: adminSocket, Conn: n.admin}}
	if n.metrics != nil {
		sockets = append(sockets, takeover.Socket{Name: metricsSocket, Conn: n.metrics})
	}
	n.log.Info("a new process asks to take over")
	result, err := takeover.Give(n.tenure, c.Conn, n.portable(), sockets, takeover.DefaultPatience)
	if err != nil {
		n.log.Error("the take-over failed; carrying on", zap.Error(err))
		return admin.Reply{}, err
	}
	n.phase.Store(int32(replaced))
	n.adminPath = ""
	n.log.Info("handed over", resultFields(result)...)
	if tell := n.current.Load().Replaced; tell != nil {
		tell(result.PID)
	}
	n.end()
	return admin.Reply{}, nil
}

func resultFields(r takeover.Result) []zap.Field {
	return []zap.Field{zap.Int("pid", r.PID), zap.Int("associations", r.Associations), zap.Duration("paused", r.Paused)}
}

// take is the new process's side. The node that it returns is serving.
func take(ctx context.Context, c *Config) (n *Node, err error) {
	conn, err := admin.Dial(c.Admin)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("%s: no gateway is there to take over (start without --takeover, or name its socket with --admin)", c.Admin)
	} else if err != nil {
		return nil, err
	}
	offer, err := takeover.Ask(ctx, conn)
	if err != nil {
		return nil, fmt.Errorf("cannot take over: %w", err)
	}
	r := new(resources)
	var result takeover.Result
	if err = r.inherit(c, offer); err == nil {
		n, err = build(c, r)
	}
	if err == nil {
		err = n.group.Start()
	}
	if err == nil {
		result, err = offer.Take(ctx, n.portable())
	}
	offer.Close(err)
	switch {
	case err == nil:
	case n != nil:
		n.phase.Store(int32(replaced)) // what it may hold is still the old process's
		return nil, notTaken(errors.Join(err, n.Close()))
	default:
		return nil, notTaken(errors.Join(err, r.close()))
	}
	n.adminPath = c.Admin
	n.phase.Store(int32(serving))
	n.answer()
	n.log.Info("took over", resultFields(result)...)
	return n, nil
}

func notTaken(err error) error {
	if fault := new(FieldError); errors.As(err, &fault) {
		return fault
	}
	return fmt.Errorf("cannot take over: %w", err)
}

// inherit fills r from an offer. It changes nothing that the old process uses.
func (r *resources) inherit(c *Config, offer *takeover.Offer) error {
	name, was, err := offer.Parcel.Describe()
	if err != nil {
		return err
	}
	fixed := func(field, what, running string) error {
		return fault(field, "a take-over cannot change %s, and the running gateway has %s (keep that, or restart)", what, running)
	}
	switch {
	case c.IO != name && (c.IO != "auto" || name == "udp"):
		return fixed("IO", "the back end", name)
	case !sameSet(c.Interfaces, was.Interfaces):
		return fixed("Interfaces", "the interfaces", strings.Join(was.Interfaces, ","))
	case c.Shards != 0 && c.Shards != was.Shards:
		return fixed("Shards", "the number of shards", fmt.Sprint(was.Shards))
	}
	adopted, err := backend.Adopt(offer.Parcel)
	if err != nil {
		return err
	}
	r.link, r.steering = adopted, was.Steering
	if port := adopted.Info().UDPPort; name == "udp" && c.UDPPort != AnyUDPPort && c.UDPPort != int(port) {
		return fixed("UDPPort", "the UDP port", fmt.Sprint(port))
	}
	if c.IO == "auto" && name != "afxdp" {
		r.passed = []string{"afxdp: the gateway that was taken over did not use it"}
	}
	if err := r.serve(c.Ports()); err != nil {
		return err
	}
	if r.admin, err = inheritListener[*net.UnixListener](offer.Sockets[adminSocket]); err != nil || c.Metrics == "" {
		return err
	}
	return r.inheritMetrics(c.Metrics, offer.Sockets[metricsSocket])
}

func sameSet(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

func inheritListener[L net.Listener](f *os.File) (typed L, err error) {
	if f == nil {
		return typed, errors.New("a listener is missing from the offer")
	}
	l, err := net.FileListener(f)
	if err != nil {
		return typed, err
	}
	typed, ok := l.(L)
	if !ok {
		return typed, errors.Join(errors.New("a listener in the offer is of the wrong kind"), l.Close())
	}
	return typed, nil
}

// inheritMetrics keeps the old listener, which may be nil, if it is at address.
func (r *resources) inheritMetrics(address string, old *os.File) (err error) {
	if want, bad := net.ResolveTCPAddr("tcp", address); old != nil && bad == nil {
		if r.metrics, err = inheritListener[*net.TCPListener](old); err != nil {
			return err
		}
		have := r.metrics.Addr().(*net.TCPAddr)
		anywhere := have.IP.IsUnspecified() && (want.IP == nil || want.IP.IsUnspecified())
		if (anywhere || have.IP.Equal(want.IP)) && (want.Port == 0 || want.Port == have.Port) {
			return nil
		}
		_ = r.metrics.Close()
	}
	r.metrics, err = metrics.Listen(address)
	return err
}
