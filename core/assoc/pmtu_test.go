package assoc

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestPacketTooBig(t *testing.T) {
	s := multiHomed(t).send(fullChunk).out("DATA 101")
	s.icmp(0, ICMP{TooBig: true, MTU: 9000}).out()
	s.icmp(0, ICMP{TooBig: true, MTU: 1400}).out("fragments 1400: DATA 101") // a chunk is never cut again
	equal(t, "MTUs", [2]int{s.path(0).MTU, s.path(1).MTU}, [2]int{1400, 1500})
	s.in(sack(101)).ok(s.a.Send(&Message{Data: make([]byte, fullChunk), To: peerB})).out("to B: DATA 102 first", "to B: DATA 103 last")
	equal(t, "a fragment that fits both paths", len(s.last[0].Data), 1380)

	s.in(sack(103)).after(raiseTime, "HEARTBEAT + PAD to 1480").in(s.heartbeatAck(0)).out()
	equal(t, "MTU after the raise timer", s.path(0).MTU, 1500)
}

func TestPacketTooBigHasAFloor(t *testing.T) {
	for _, c := range []struct {
		peer           netip.Addr
		reported, want int
	}{{peerA, 68, 576}, {peerA, 0, 1200}, {peer6, 600, 1280}} {
		s := established(t, func(s *script) { s.via(c.peer).locals = []netip.Addr{s.to} }).send(1).skip()
		equal(t, "MTU", s.icmp(0, ICMP{TooBig: true, MTU: c.reported}).path(0).MTU, c.want)
	}
}

// behind plays a peer behind a path that drops IP packets longer than mtu in
// silence. It acknowledges whatever DATA arrives, which must be in order.
func (s *script) behind(mtu int, lasts time.Duration) {
	s.Helper()
	for end := s.now + lasts; s.now < end; s.wait(50 * ms) {
		s.answerWithin(mtu)
	}
}

func (s *script) answerWithin(mtu int) {
	s.Helper()
	s.last, s.sent = s.flush().sent, nil
	for i, d := range s.last {
		switch c := s.chunk(i, 0); {
		case len(d.Data)+20 > mtu && (d.FragmentAt == 0 || int(d.FragmentAt) > mtu):
		case c.Type() == codec.TypeHeartbeat:
			s.in(s.heartbeatAck(i))
		case c.Type() == codec.TypeData:
			s.in(sack(codec.Data(c).TSN()))
		}
	}
}

func TestBlackHole(t *testing.T) {
	for _, c := range []struct{ route, real, message int }{{1500, 1400, fullChunk}, {9000, 1500, 8000}, {1500, 1004, fullChunk}, {1500, 600, 700}} {
		s := established(t, func(s *script) { s.params, s.routeMTU = SignalingParams(), c.route })
		s.send(c.message).behind(c.real, 1500*ms)
		equal(t, "unacknowledged", s.a.Status().Unacked, 0)
		s.behind(c.real, time.Minute)
		equal(t, "MTU", s.path(0).MTU, c.real)
		equal(t, "errors after lost probes", s.path(0).Errors, 0)
	}
}

func TestPlainLossLeavesTheMTU(t *testing.T) {
	s := established(t).send(fullChunk).skip().after(time.Second, "DATA 101 I")
	s.after(2*time.Second, "HEARTBEAT + PAD to 1480", "fragments 1200: DATA 101 I")
	s.ignoreEvents().in(s.heartbeatAck(0)).hears("path A active").in(sack(101)).send(fullChunk).out("DATA 102")

	established(t).send(100).wait(time.Minute).counted(mtuReductions, 0)
}

func TestBlackHoleBehindAClosedWindow(t *testing.T) {
	s := established(t).send(fullChunk, 100, 100).skip().in(sackWindow(100, 0, 102, 102))
	s.after(time.Second, "DATA 101 I") // and not 103, whose SACK would hide the loss
	s.wait(6*time.Second).counted(mtuReductions, 1)
}

func TestMTUFollowsTheRoute(t *testing.T) {
	s := established(t, func(s *script) { s.routeMTU = 9000 }).send(8000).out("DATA 101")
	s.routeMTU = 1500
	s.reroute().in(sack(101)).send(2000).out("DATA 102 first", "DATA 103 last")
	equal(t, "MTU under MaxMTU", established(t, func(s *script) { s.params.MaxMTU = 1300 }).path(0).MTU, 1300)
	equal(t, "MTU under the owner's", established(t, func(s *script) { s.config.MaxMTU = 1400 }).path(0).MTU, 1400)
}

// An outage looks like a black hole, and swallows the probe that would tell them apart.
func TestOutageOnAPathThatDropsFragments(t *testing.T) {
	for _, outage := range []time.Duration{20 * time.Second, 70 * time.Second, 130 * time.Second} {
		s := established(t).send(fullChunk).wait(outage).skip()
		for end := s.now + 3*time.Minute; s.now < end && s.a.Status().Unacked > 0; s.wait(500 * ms) {
			s.sent = slices.DeleteFunc(s.flush().sent, func(d Datagram) bool { return d.FragmentAt != 0 })
			s.answerWithin(1500)
		}
		equal(t, "unacknowledged", s.state(Established).a.Status().Unacked, 0)
		equal(t, "MTU", s.path(0).MTU, 1500)
	}
}
