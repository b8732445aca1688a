package assoc

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// The scripted peer, and what it is told to expect of us.
const (
	ourPort, peerPort           = 2905, 5000
	peerTag           codec.Tag = 0x1111
	newPeerTag        codec.Tag = 0x2222
	ourTSN            codec.TSN = 101
	// pmdcs is the largest DATA chunk on an IPv4 path of 1,500 bytes, and
	// fullChunk its payload.
	pmdcs     = 1468
	fullChunk = pmdcs - codec.DataHeaderLen

	ms = time.Millisecond
)

var (
	ourA, ourB, our6    = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.1.1"), netip.MustParseAddr("fd00::1")
	peerA, peerB, peer6 = netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.1.2"), netip.MustParseAddr("fd00::2")
	peerC               = netip.MustParseAddr("10.0.0.3")

	addrNames = map[netip.Addr]string{ourA: "A", ourB: "B", our6: "6", peerA: "A", peerB: "B", peerC: "C", peer6: "6"}
)

// script plays a peer against an endpoint of three shards, in virtual time. Each
// packet enters at the next shard in turn, so every script also tests that they
// behave as one. The engines are audited after each step.
type script struct {
	testing.TB
	// What a script may set before its first step. Heartbeats are off.
	params    Params
	limits    Limits
	config    Config
	offer     codec.InitFields
	locals    []netip.Addr
	shards    int
	routeMTU  int
	unaudited bool

	// The envelope of the packets that the peer sends.
	from, to netip.Addr
	src, dst uint16
	tag      codec.Tag
	udpPort  uint16
	adler32  bool

	// How the host and the upper layer behave.
	noRoute, barred netip.Addr
	refuse, stalled bool
	onAccept        func(*Association) bool
	buffers         int // the sink's, if not negative
	quota           int // if positive, the messages to take before stalling

	now     time.Duration
	engines []*Engine
	turn    int
	// a is the newest association. sent is not yet compared; last was, most recently.
	a          *Association
	sent, last []Datagram
	events     []string
	message    Message
	ourInit    codec.InitFields
	cookie     []byte
}

func newScript(t testing.TB) *script {
	s := &script{
		TB: t, params: RFCParams(), limits: Limits{Associations: 64}, locals: []netip.Addr{ourA}, shards: 3, routeMTU: 1500,
		offer:  codec.InitFields{Tag: peerTag, TSN: 1, Window: 1 << 20, OutStreams: 10, InStreams: 10},
		config: Config{InitialTSN: func() codec.TSN { return ourTSN }},
		from:   peerA, to: ourA, src: peerPort, dst: ourPort, buffers: -1, now: time.Second,
	}
	s.params.HeartbeatInterval = 0
	return s
}

// established returns a script whose peer has opened an association.
func established(t testing.TB, setUp ...func(*script)) *script {
	t.Helper()
	s := newScript(t)
	for _, f := range setUp {
		f(s)
	}
	s.accept()
	return s
}

// multiHomed returns a script with two confirmed paths, A the primary.
func multiHomed(t testing.TB, setUp ...func(*script)) *script {
	t.Helper()
	s := newScript(t)
	s.locals = []netip.Addr{ourA, ourB}
	for _, f := range setUp {
		f(s)
	}
	s.accept(addrParam(peerB))
	s.after(ms, "to B: HEARTBEAT")
	s.via(peerB).in(s.heartbeatAck(0)).via(peerA).out().hears("path B active")
	return s
}

func (s *script) boot() {
	if s.engines != nil {
		return
	}
	s.config.Endpoint = NewEndpoint(EndpointConfig{
		Shards: s.shards, ShardOf: func(t codec.Tag) int { return int(t>>16) % s.shards }, Limits: s.limits,
	})
	for i := range s.shards {
		c := s.config
		c.Shard, c.Seed, c.Upper, c.Routes = i, [32]byte{byte(i)}, s, s
		s.engines = append(s.engines, New(c))
		s.engines[i].SetTime(s.now)
	}
}

// askCookie sends an INIT, and keeps what the INIT ACK offers.
func (s *script) askCookie(params ...piece) *script {
	s.Helper()
	s.tagged(0, initChunk(s.offer, params...)).flush()
	if len(s.sent) != 1 || codec.Packet(s.sent[0].Data).Tag() != s.offer.Tag || s.sent[0].Data[codec.HeaderLen] != byte(codec.TypeInitAck) {
		s.Fatalf("INIT is answered by %q", s.describeSent())
	}
	s.last, s.sent = s.sent, nil
	s.ourInit, _, _ = s.chunk(0, 0).Init()
	s.cookie = s.paramValues(codec.ParamStateCookie)[0]
	return s
}

func (s *script) echoCookie(more ...piece) *script {
	s.Helper()
	s.tag = s.ourInit.Tag
	return s.in(append([]piece{cookieEcho(s.cookie)}, more...)...)
}

// accept runs the whole handshake that the peer begins.
func (s *script) accept(params ...piece) *script {
	s.Helper()
	s.askCookie(params...).echoCookie().flush()
	s.last, s.sent = s.sent, nil
	return s.hears("up")
}

// dial leaves us in COOKIE-WAIT.
func (s *script) dial(remote ...netip.Addr) *script {
	s.Helper()
	s.boot()
	if remote == nil {
		remote = []netip.Addr{peerA}
	}
	var err error
	s.a, err = s.engines[s.shards-1].Connect(Dial{
		Remote: remote, LocalPort: ourPort, RemotePort: peerPort, Params: &s.params, UDPPort: s.udpPort,
	}, s)
	s.ok(err)
	s.flush()
	s.last, s.sent = s.sent, nil
	s.ourInit, _, _ = s.chunk(0, 0).Init()
	s.tag = s.ourInit.Tag
	return s
}

// echoed leaves us in COOKIE-ECHOED.
func (s *script) echoed(params ...piece) *script {
	s.Helper()
	return s.dial().in(s.initAck(params...)).out("COOKIE-ECHO")
}

func (s *script) initAck(params ...piece) piece {
	return withParams(codec.TypeInitAck, s.offer, append(params, param(codec.ParamStateCookie, "cookie")))
}

// via chooses the peer's address for what follows, and ours to match.
func (s *script) via(peer netip.Addr) *script {
	s.from, s.to = peer, facing(peer)
	return s
}

func facing(peer netip.Addr) netip.Addr {
	switch peer {
	case peerB:
		return ourB
	case peer6:
		return our6
	}
	return ourA
}

// in gives the endpoint a packet. Packets form a batch until the next out.
func (s *script) in(chunks ...piece) *script {
	s.Helper()
	return s.tagged(s.tag, chunks...)
}

func (s *script) tagged(tag codec.Tag, chunks ...piece) *script {
	s.Helper()
	return s.raw(build(s.src, s.dst, tag, chunks...))
}

func (s *script) raw(packet []byte) *script {
	s.Helper()
	d := Datagram{Data: packet, Local: s.to, Remote: s.from, UDPPort: s.udpPort, Adler32: s.adler32}
	return s.handRound(func(e *Engine) int { return e.Input(&d) })
}

// icmp reports an error about the i-th of the last packets.
func (s *script) icmp(i int, m ICMP) *script {
	s.Helper()
	if m.Quote == nil {
		m.Quote = s.last[i].Data
	}
	m.Remote = s.last[i].Remote
	return s.handRound(func(e *Engine) int { return e.InputICMP(m) })
}

func (s *script) handRound(input func(*Engine) int) *script {
	s.Helper()
	s.boot()
	s.turn++
	for at, hops := s.turn%s.shards, 0; at != Consumed; at, hops = input(s.engines[at]), hops+1 {
		if hops > 1 {
			s.Fatal("a packet is handed on twice")
		}
	}
	return s
}

// send queues one message of each size.
func (s *script) send(sizes ...int) *script {
	s.Helper()
	for _, n := range sizes {
		s.ok(s.a.Send(&Message{Data: make([]byte, n)}))
	}
	return s
}

// flush ends the round.
func (s *script) flush() *script {
	s.Helper()
	for _, e := range s.engines {
		e.Expire()
		e.Output(s)
		if !s.unaudited {
			s.ok(e.Audit())
		}
	}
	return s
}

// out ends the round, and compares all that we sent since the last out.
func (s *script) out(want ...string) *script {
	s.Helper()
	if got := s.flush().describeSent(); !slices.Equal(got, want) {
		s.Fatalf("at %v we send\n\t%s\nwant\n\t%s", s.now, strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
	return s.skip()
}

// skip ends the round, whatever we send.
func (s *script) skip() *script {
	s.Helper()
	if s.flush(); len(s.sent) > 0 {
		s.last, s.sent = s.sent, nil
	}
	return s
}

// wait lets time pass.
func (s *script) wait(d time.Duration) *script {
	s.Helper()
	for end := s.now + d; s.flush().now < end; {
		next := end
		for _, e := range s.engines {
			next = min(next, e.Deadline())
		}
		s.now = max(s.now, next)
		for _, e := range s.engines {
			e.SetTime(s.now)
		}
	}
	return s
}

// after expects silence for just short of d, and then these packets.
func (s *script) after(d time.Duration, want ...string) *script {
	s.Helper()
	return s.wait(d - ms).out().wait(ms).out(want...)
}

// within expects these packets, and returns how long they took.
func (s *script) within(limit time.Duration, want ...string) time.Duration {
	s.Helper()
	start := s.now
	for s.flush(); len(s.sent) == 0 && s.now < start+limit; {
		s.wait(ms)
	}
	s.out(want...)
	return s.now - start
}

// hears compares all that the upper layer was told since the last call.
func (s *script) hears(want ...string) *script {
	s.Helper()
	if !slices.Equal(s.events, want) {
		s.Fatalf("at %v the user hears %q, want %q", s.now, s.events, want)
	}
	s.events = nil
	return s
}

func (s *script) ignoreEvents() *script {
	s.events = nil
	return s
}

func (s *script) state(want State) *script {
	s.Helper()
	equal(s, "state", s.a.State(), want)
	return s
}

func (s *script) counted(c Counter, want uint64) *script {
	s.Helper()
	var sum uint64
	for _, e := range s.engines {
		sum += e.Counters()[c]
	}
	equal(s, c.String(), sum, want)
	return s
}

func (s *script) associations(want int) *script {
	s.Helper()
	n := 0
	for _, e := range s.engines {
		n += e.Len()
	}
	equal(s, "associations", n, want)
	return s
}

func (s *script) path(i int) PathStatus { return s.a.Status().Paths[i] }

func (s *script) reroute() *script {
	for _, e := range s.engines {
		e.RoutesChanged()
	}
	return s
}

func (s *script) ok(err error) *script {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
	return s
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

// The script is also the engines' host, sink and upper layer.

func (s *script) Route(remote netip.Addr) (Route, bool) {
	return Route{Local: facing(remote), MTU: s.routeMTU}, remote != s.noRoute
}

func (s *script) Addrs() []netip.Addr { return s.locals }

func (s *script) Buffer(size int) []byte {
	if s.buffers == 0 {
		return nil
	}
	s.buffers--
	return slices.Repeat([]byte{0xee}, size)
}

func (s *script) Send(d *Datagram) { s.sent = append(s.sent, *d) }

func (s *script) Admit(uint16, netip.AddrPort) *Params {
	if s.refuse {
		return nil
	}
	return &s.params
}

func (s *script) Allowed(_ uint16, _ netip.AddrPort, listed netip.Addr) bool {
	return listed != s.barred
}

func (s *script) Accept(a *Association, _ User) User {
	if s.onAccept != nil && !s.onAccept(a) {
		return nil
	}
	s.a = a
	return s
}

func (s *script) Up() { s.events = append(s.events, "up") }

func (s *script) Deliver(m *Message) bool {
	if s.stalled {
		return false
	}
	s.message, s.events = *m, append(s.events, brief(m.Data))
	s.quota--
	s.stalled = s.quota == 0
	return true
}

func (s *script) Notify(e *Event) {
	text := e.Kind.String()
	switch e.Kind {
	case PathChanged:
		text = fmt.Sprint("path ", addrNames[e.Addr], " ", e.PathState)
	case Down:
		text = "down: " + e.Reason.String()
	case SendFailed:
		s.message = e.Message
		text = fmt.Sprintf("returned %d%s%s", len(e.Message.Data), iff(e.Sent, " sent"), iff(e.Expired, " expired"))
	}
	if e.Cause != 0 {
		text += describeCause(codec.CauseCode(e.Cause), e.Detail)
	}
	s.events = append(s.events, text)
}

func (s *script) Release() { s.events = append(s.events, "released") }
