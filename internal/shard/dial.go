package shard

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
)

const (
	defaultUDPPort = 9899 // RFC 6951 §5.1
	// The wait before dialing again doubles from the first to the last, and starts
	// over once an association has lasted for stableAfter.
	firstBackOff = 100 * time.Millisecond
	lastBackOff  = 10 * time.Second
	stableAfter  = 10 * time.Second
	// retireAfter lets the dialers that finish close together share one wake-up of
	// the control goroutine, which costs more than a handshake does.
	retireAfter = 2 * time.Millisecond
)

// dials is the set of dialers that may yet open an association.
type dials struct {
	encapsulated bool

	mu     sync.Mutex
	active map[*dialer]uint64
	made   uint64
	// standby keeps new dialers waiting, with no shard.
	standby bool
	// orphans are restored dialers, which only stand beside their associations
	// until this process asks for the same dial.
	orphans map[dialKey][]*dialer
}

func (ds *dials) add(d *dialer) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if ds.active == nil {
		ds.active = map[*dialer]uint64{}
	}
	ds.active[d] = ds.made
	if ds.made++; !ds.standby {
		ds.launch(d)
	}
}

// launch gives d an orphan's association, or else the next shard in turn.
func (ds *dials) launch(d *dialer) {
	if len(ds.orphans) > 0 && d.Reconnect {
		key := keyOf(d.host, &d.Dial)
		if list := ds.orphans[key]; len(list) > 0 {
			ds.orphans[key], d.shard = list[1:], list[0].shard
			d.shard.change(func() { d.adopt(list[0]) })
			return
		}
	}
	shards := d.host.group.shards
	d.shard = shards[ds.active[d]%uint64(len(shards))]
	d.shard.change(d.attempt)
}

// remove reports whether d was in the set and had yet to be launched.
func (ds *dials) remove(d *dialer) (waiting bool) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	_, active := ds.active[d]
	delete(ds.active, d)
	return active && d.shard == nil
}

// list returns them oldest first.
func (ds *dials) list() []*dialer {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	return ds.sorted()
}

func (ds *dials) sorted() []*dialer {
	return slices.SortedFunc(maps.Keys(ds.active), func(a, b *dialer) int { return cmp.Compare(ds.active[a], ds.active[b]) })
}

func (ds *dials) stopIf(match func(*dialer) bool) {
	for _, d := range ds.list() {
		if match(d) {
			d.stop()
		}
	}
}

// dialKey is what makes two dials the same.
type dialKey struct {
	host                     *host
	name, remote             string
	port, localPort, udpPort uint16
}

func keyOf(h *host, d *handler.Dial) dialKey {
	var remote []byte
	for _, addr := range d.Remote {
		remote = append(remote, addr.Unmap().AsSlice()...)
	}
	return dialKey{h, d.Name, string(remote), d.Port, d.LocalPort, d.UDPPort}
}

// dialer opens an association, and for Reconnect keeps one open. Once started it
// belongs to its shard.
type dialer struct {
	handler.Dial
	host *host
	// configured tells that the policy, not a handler, asked for it.
	configured bool
	shard      *shard
	// port is our own. It stays the same from one attempt to the next, so that a
	// peer that still has the last association sees a restart.
	port uint16

	conn     *conn
	timer    *timer
	backOff  time.Duration
	upSince  time.Duration
	stopped  bool
	finished bool
}

func (g *Group) newDialer(h *host, spec handler.Dial) (*dialer, error) {
	if g.closing.Load() {
		return nil, ErrClosed
	}
	spec.Remote = slices.Clone(spec.Remote)
	if spec.Params != nil {
		spec.Params = new(*spec.Params)
	}
	d := &dialer{Dial: spec, host: h, port: firstDynamic}
	if err := new(d.request(g)).Validate(); err != nil {
		return nil, err
	}
	var err error
	if d.port, err = g.ports.dialFrom(spec.LocalPort, spec.Port); err != nil {
		return nil, err
	}
	return d, nil
}

func (d *dialer) params(r *rules) *assoc.Params {
	if p := r.named[d.Name]; d.configured && p != nil {
		return cmp.Or(p.Params, r.params)
	}
	return cmp.Or(d.Params, r.params)
}

func (d *dialer) request(g *Group) assoc.Dial {
	req := assoc.Dial{
		Remote: d.Remote, LocalPort: d.port, RemotePort: d.Port, Params: d.params(g.rules.Load()),
		Adler32: g.checksum == Adler32, EitherChecksum: g.checksum == Auto,
	}
	if g.dials.encapsulated {
		req.UDPPort = cmp.Or(d.UDPPort, defaultUDPPort)
	}
	return req
}

func (d *dialer) start() { d.host.group.dials.add(d) }

// adopt takes the place of a restored dialer, and its port.
func (d *dialer) adopt(orphan *dialer) {
	c := orphan.conn
	if c == nil {
		d.attempt()
		return
	}
	d.port, orphan.port = orphan.port, d.port
	d.conn, c.dialer, orphan.conn = c, d, nil
	orphan.finish()
}

// stop gives up a handshake in progress and all further attempts. Any goroutine
// may call it.
func (d *dialer) stop() {
	if d.host.group.dials.remove(d) {
		d.releasePort()
	}
	if d.shard == nil {
		return
	}
	d.shard.change(func() {
		d.stopped = true
		if d.conn == nil {
			d.finish()
		} else if !d.conn.up && d.conn.assoc != nil {
			d.conn.assoc.Abort(nil)
		}
	})
}

func (d *dialer) attempt() {
	s := d.shard
	if d.stopped || s.group.closing.Load() {
		d.finish()
		return
	}
	if s.pause.on || d.host.leaving.Load() {
		d.timer = s.timers.add(s.now+firstBackOff, d.attempt)
		return
	}
	c := &conn{shard: s, host: d.host, dialer: d, ownParams: d.Params != nil}
	c.info = handler.Info{Peer: d.Name, Outgoing: true, LocalPort: d.port}
	var err error
	if c.assoc, err = s.engine.Connect(d.request(s.group), (*user)(c)); err == nil {
		s.group.ports.hold(d.port)
		d.attach(c)
		return
	}
	// If the peer dialed first, all is well until that association ends.
	if !d.Reconnect || !errors.Is(err, assoc.ErrExists) {
		d.failed(err)
	}
	d.retry()
}

func (d *dialer) attach(c *conn) {
	d.shard.timers.cancel(d.timer)
	d.conn = c
}

func (d *dialer) connected() { d.upSince = d.shard.now }

func (d *dialer) ended(c *conn, ev *handler.Event) {
	d.conn = nil
	switch {
	case !c.up && !d.stopped:
		d.failed(fmt.Errorf("sctp: no association with %v: %v", netip.AddrPortFrom(d.Remote[0], d.Port), ev.Reason))
	case c.up && d.shard.now-d.upSince >= stableAfter:
		d.backOff = 0
	}
	// After a restart the next association is attached at once, which stops the timer.
	if ev.Reason == handler.Restart {
		d.timer = d.shard.timers.add(d.shard.now, d.retry)
	} else {
		d.retry()
	}
}

func (d *dialer) failed(err error) {
	if d.Failed != nil {
		d.host.Do(func() { d.Failed(err) })
	} else if d.configured && (d.backOff == 0 || d.backOff == lastBackOff) {
		d.host.group.warn("cannot reach a peer; trying again", zap.String("name", d.Name), zap.Error(err))
	}
}

func (d *dialer) retry() {
	if !d.Reconnect || d.stopped {
		d.finish()
		return
	}
	s := d.shard
	d.backOff = min(max(2*d.backOff, firstBackOff), lastBackOff)
	d.timer = s.timers.add(s.now+d.backOff/2+time.Duration(s.jitter.Int64N(int64(d.backOff/2))), d.attempt)
}

func (d *dialer) finish() {
	if d.finished {
		return
	}
	s := d.shard
	d.finished = true
	s.timers.cancel(d.timer)
	if s.retired = append(s.retired, d); len(s.retired) == 1 {
		s.timers.add(s.now+retireAfter, s.retire)
	}
}

// retire has the control goroutine forget the dialers that have finished.
func (s *shard) retire() {
	retired := s.retired
	s.retired = nil
	s.group.chores.Do(func() {
		for _, d := range retired {
			s.group.dials.remove(d)
			d.releasePort()
		}
	})
}

func (d *dialer) releasePort() { d.host.group.ports.hangUp(d.port, d.Port) }
