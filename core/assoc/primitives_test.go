package assoc

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestSendRefusesBadMessages(t *testing.T) {
	s := established(t)
	for want, m := range map[error]Message{
		ErrEmpty: {}, ErrTooLarge: {Data: make([]byte, 1<<20+1)},
		ErrStream: {Data: []byte("a"), Stream: 10}, ErrAddress: {Data: []byte("a"), To: peerC},
	} {
		equal(t, "Send", s.a.Send(&m), want)
		equal(t, "Queue", s.a.Queue(&m), want)
	}
	s.out()
}

func TestSendBufferFillsAndDrains(t *testing.T) {
	s := established(t, func(s *script) { s.params.SendBuffer = 4000 }).send(1000, 1000).skip().hears("congested")
	m := &Message{Data: []byte("a")}
	equal(t, "Send", s.send(1000, 1000).a.Send(m), ErrFull)
	s.ok(s.a.Queue(m)).counted(sendsRefused, 1).skip()
	s.in(sack(103)).out().hears().in(sack(104)).out().hears("writable")
}

func TestQueueOutlastsSend(t *testing.T) {
	s, m := established(t).send(1).shutdown(), &Message{Data: []byte("a")}
	s.ok(s.a.Queue(m)).out("DATA 101 + DATA 102 I").in(sack(102)).out("SHUTDOWN 0")
	equal(t, "Queue", s.a.Queue(m), ErrClosed)
}

func TestMessageLifetime(t *testing.T) {
	s := established(t).in(sackWindow(100, 0))
	s.ok(s.a.Send(&Message{Data: []byte("late"), Lifetime: 100 * ms, Context: 7})).send(1)
	s.wait(99 * ms).hears().wait(ms).hears("returned 4 expired")
	equal(t, "context", s.message.Context, 7)
	s.in(sack(100)).out("DATA 101").in(sack(101))
	equal(t, "SSN", codec.Data(s.chunk(0, 0)).SSN(), 0)

	// A message that has begun to go out is sent whole.
	s.ok(s.a.Send(&Message{Data: make([]byte, 4*fullChunk), Lifetime: ms})).skip()
	s.wait(100 * ms).in(sack(104)).out("DATA 105 last").hears()
}

func TestMessagesComeBackWhole(t *testing.T) {
	s := established(t).send(1, 2000, 9000, 4).skip().in(sack(102)).in(abortChunk)
	s.hears("returned 2000 sent", "returned 9000 sent", "returned 4", "down: peer abort", "released")
}

func TestChoiceOfPath(t *testing.T) {
	s := multiHomed(t)
	s.ok(s.a.Send(&Message{Data: []byte("a"), To: peerB})).send(1).out("to B: DATA 101", "DATA 102")
	s.ok(s.a.SetPrimary(peerB)).send(1).out("to B: DATA 103")
	equal(t, "SetPrimary", s.a.SetPrimary(peerC), ErrAddress)
}

func TestPathOptions(t *testing.T) {
	s := multiHomed(t, func(s *script) { s.params.HeartbeatInterval = time.Second })
	s.ok(s.a.SetPathOptions(peerA, PathOptions{NoHeartbeat: true})).ok(s.a.SetPathOptions(peerB, PathOptions{NoHeartbeat: true}))
	s.wait(time.Hour).out().ok(s.a.Heartbeat(peerA)).out("HEARTBEAT").in(s.heartbeatAck(0))
	s.ok(s.a.SetPathOptions(peerB, PathOptions{MaxRetrans: 1})).within(3*time.Second, "to B: HEARTBEAT")
	s.wait(3*time.Second).hears("path B potentially-failed", "path B inactive")
}

func TestSetParams(t *testing.T) {
	s := established(t)
	params := SignalingParams()
	s.ok(s.a.SetParams(&params)).within(2*time.Second, "HEARTBEAT")
	equal(t, "RTO", s.path(0).RTO, 400*ms)
	equal(t, "invalid parameters are refused", s.a.SetParams(&Params{}) != nil, true)
}

func TestStatus(t *testing.T) {
	s := multiHomed(t).fullChunks(5).skip()
	s.stalled = true
	st := s.in(data(1, filler(1000))).wait(10 * ms).a.Status()
	equal(t, "status", fmt.Sprint(st.State, st.LocalPort, st.RemotePort, st.Age, st.Unsent, st.Unacked, st.Undelivered, st.Window, st.MessagesOut),
		"established 2905 5000 11ms 2 3 1 1047576 3")
	equal(t, "the primary", st.Paths[0], PathStatus{
		Local: ourA, Remote: peerA, Primary: true, Current: true, RTO: time.Second, Cwnd: 4404, Ssthresh: 1<<31 - 1, Flight: 4404, MTU: 1500,
	})
	id, ok := s.config.Endpoint.Find(ourPort, netip.AddrPortFrom(peerB, peerPort))
	equal(t, "found by its second address", ok && s.engines[id.Shard()].Find(id) == s.a, true)
}

func TestProfiles(t *testing.T) {
	p := RFCParams()
	equal(t, "RFC 9260 §16",
		fmt.Sprint(p.RTOInitial, p.RTOMin, p.RTOMax, p.MaxBurst, 1<<p.RTOAlpha, 1<<p.RTOBeta, p.CookieLife, p.AssociationMaxRetrans,
			p.PathMaxRetrans, p.MaxInitRetransmits, p.HeartbeatInterval, p.HeartbeatMaxBurst, p.SACKDelay, p.PotentiallyFailedMaxRetrans),
		"1s 1s 1m0s 4 8 4 1m0s 10 5 8 30s 1 200ms 0")
	equal(t, "Validate", p.Validate(), nil)
	p = SignalingParams()
	equal(t, "signaling", fmt.Sprint(p.RTOInitial, p.RTOMin, p.RTOMax, p.SACKDelay, p.HeartbeatInterval), "200ms 100ms 400ms 20ms 1s")
	equal(t, "Validate", p.Validate(), nil)
}

func TestParamsOutOfRange(t *testing.T) {
	for field, spoil := range map[string]func(*Params){
		"SACKDelay":     func(p *Params) { p.SACKDelay = 501 * ms },
		"RTOMax":        func(p *Params) { p.RTOMax = p.RTOMin - 1 },
		"ReceiveWindow": func(p *Params) { p.ReceiveWindow = 1499 },
		"OutStreams":    func(p *Params) { p.OutStreams = 0 },
		"InStreams":     func(p *Params) { p.InStreams = 1 << 16 },
		"MaxMTU":        func(p *Params) { p.MaxMTU = 575 },
	} {
		p := RFCParams()
		spoil(&p)
		var bad *ParamError
		if err := p.Validate(); !errors.As(err, &bad) || bad.Field != field {
			t.Errorf("a bad %s gives %v", field, err)
		}
	}
}

func TestSinkThatRunsOut(t *testing.T) {
	s := established(t).in(heartbeatChunk).in(data(1, "a")).fullChunks(2)
	for _, want := range []string{"HEARTBEAT-ACK", "DATA 101", "DATA 102", "SACK 1"} {
		s.buffers = 0
		equal(t, "more", s.a.e.Output(s), true)
		s.buffers = 1
		s.out(want)
	}
	equal(t, "more", s.a.e.Output(s), false)
}
