package assoc

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestAcceptKeepsNoStateUntilTheCookie(t *testing.T) {
	s := newScript(t).via(peerC).askCookie().associations(0)
	equal(t, "destination", s.last[0].Remote, peerC)
	equal(t, "window", s.ourInit.Window, 1<<20)
	s.echoCookie().out("to C: COOKIE-ACK").hears("up").state(Established).associations(1).counted(passiveEstabs, 1)
}

func TestConnect(t *testing.T) {
	s := newScript(t).dial().state(CookieWait)
	equal(t, "tag", codec.Packet(s.last[0].Data).Tag(), 0)
	equal(t, "Send", s.a.Send(&Message{Data: []byte("a")}), ErrClosed)
	s.in(s.initAck()).out("COOKIE-ECHO").state(CookieEchoed).hears()
	equal(t, "cookie", string(s.chunk(0, 0).Value()), "cookie")
	s.in(data(1, "early"), chunkOf(0xfe, 0, "")).out().hears()
	s.in(cookieAck, data(1, "a")).out("SACK 1").hears("up", "a").state(Established).counted(activeEstabs, 1)
	s.wait(time.Hour).out().send(1).out("DATA 101")
}

func TestConnectRefusesASecondAssociation(t *testing.T) {
	s := established(t)
	for _, e := range s.engines {
		_, err := e.Connect(Dial{Remote: []netip.Addr{peerC, peerA}, LocalPort: ourPort, RemotePort: peerPort, Params: &s.params}, s)
		equal(t, "Connect", err, ErrExists)
	}
	s.out().associations(1)
}

func TestCookieAckPrecedesData(t *testing.T) {
	s := newScript(t)
	s.onAccept = func(a *Association) bool { return a.Send(&Message{Data: []byte("hello")}) == nil }
	s.askCookie().echoCookie(data(1, "a")).out("COOKIE-ACK", "SACK 1 + DATA 101").hears("up", "a")
}

func TestT1Init(t *testing.T) {
	s := newScript(t).dial()
	first := s.last[0].Data
	for _, seconds := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
		s.after(seconds*time.Second, "tag 0: INIT")
		equal(t, "the same INIT", bytes.Equal(s.last[0].Data, first), true)
	}
	s.hears().after(time.Minute).hears("down: unreachable", "released")
}

func TestT1Cookie(t *testing.T) {
	s := newScript(t)
	s.params.MaxInitRetransmits = 2
	s.echoed().after(time.Second, "COOKIE-ECHO").after(2*time.Second, "COOKIE-ECHO")
	s.hears().after(4*time.Second).hears("down: unreachable", "released")
}

func TestHandshakeTriesEachAddress(t *testing.T) {
	s := newScript(t)
	s.locals = []netip.Addr{ourA, ourB}
	s.dial(peerA, peerB).after(time.Second, "to B tag 0: INIT")
	s.via(peerB).in(s.initAck(addrParam(peerA))).out("to B: COOKIE-ECHO")
	s.in(cookieAck).send(1).out("to B: DATA 101")
}

// invalidOffers spoil the fixed part of an INIT or INIT ACK.
var invalidOffers = map[string]func(*codec.InitFields){
	"tag":         func(f *codec.InitFields) { f.Tag = 0 },
	"window":      func(f *codec.InitFields) { f.Window = 1499 },
	"out streams": func(f *codec.InitFields) { f.OutStreams = 0 },
	"in streams":  func(f *codec.InitFields) { f.InStreams = 0 },
}

func TestInvalidInit(t *testing.T) {
	for name, spoil := range invalidOffers {
		s := established(t)
		s.offer.Tag = newPeerTag
		spoil(&s.offer)
		if s.tagged(0, initChunk(s.offer)); name == "tag" {
			s.out()
		} else {
			s.out("tag 2222: ABORT cause 7")
		}
		s.hears().in(data(1, "a")).out("SACK 1")
	}
}

func TestInvalidInitAck(t *testing.T) {
	for name, spoil := range invalidOffers {
		s := newScript(t).dial()
		spoil(&s.offer)
		switch s.in(s.initAck()); name {
		case "tag":
			s.out(fmt.Sprintf("tag %x: ABORT cause 7 T", s.tag)).state(Closed)
		case "window":
			s.out("ABORT cause 7").state(CookieWait)
		default:
			s.out("ABORT cause 7").hears("down: protocol violation cause 7", "released")
		}
	}
}

func TestInitAckWithoutCookie(t *testing.T) {
	s := newScript(t).dial()
	s.in(withParams(codec.TypeInitAck, s.offer, nil)).out("ABORT cause 2 000000010007").state(Closed)
}

func TestHostNameIsRefused(t *testing.T) {
	s, name := newScript(t), param(codec.ParamHostName, "h\x00")
	s.tagged(0, initChunk(s.offer, name)).out("ABORT cause 5 000b00066800")
	s.dial().in(s.initAck(name)).out("ABORT cause 5 000b00066800").state(Closed)
}

func TestLargeInitAck(t *testing.T) {
	s := newScript(t).dial()
	s.in(withParams(codec.TypeInitAck, s.offer, []piece{param(codec.ParamStateCookie, filler(8001))})).out("fragments 1500: COOKIE-ECHO")
	equal(t, "cookie", string(s.chunk(0, 0).Value()), filler(8001))
}

func TestStreamCounts(t *testing.T) {
	for _, open := range []func(*script, ...piece) *script{(*script).accept, (*script).echoed} {
		s := newScript(t)
		s.params.OutStreams, s.params.InStreams, s.offer.InStreams, s.offer.OutStreams = 8, 5, 3, 9
		open(s).in(cookieAck).out()
		out, in := s.a.Streams()
		equal(t, "streams", [2]int{out, in}, [2]int{3, 5})
		equal(t, "stream 2", s.a.Send(&Message{Data: []byte("a"), Stream: 2}), nil)
		equal(t, "stream 3", s.a.Send(&Message{Data: []byte("a"), Stream: 3}), ErrStream)
	}
	equal(t, "streams in the INIT ACK", newScript(t).askCookie().ourInit.OutStreams, 10)
}

func TestPeerAddresses(t *testing.T) {
	listed := []piece{
		addrParam(peerC), addrParam(peer6), addrParam(peerC),
		addrParam(netip.MustParseAddr("224.0.0.1")), addrParam(netip.MustParseAddr("127.0.0.1")), addrParam(netip.MustParseAddr("fe80::1")),
	}
	for _, open := range []func(*script, ...piece) *script{(*script).accept, (*script).echoed} {
		equal(t, "none listed", fmt.Sprint(open(newScript(t)).a.Addrs()), "[10.0.0.2]")
		equal(t, "some listed", fmt.Sprint(open(newScript(t), listed...).a.Addrs()), "[10.0.0.2 10.0.0.3 fd00::2]")
	}
	// With no IPv6 address of our own, we use the others and say nothing.
	newScript(t).accept(addrParam(peer6), addrParam(peerC)).after(ms, "to C: HEARTBEAT")
}

func TestOurAddresses(t *testing.T) {
	onlyIPv4 := param(codec.ParamAddressTypes, "\x00\x05\x00\x0b")
	for _, c := range []struct {
		locals []netip.Addr
		params []piece
		want   [2]int
	}{
		{[]netip.Addr{ourA}, nil, [2]int{0, 0}},
		{[]netip.Addr{ourA, ourB, our6}, nil, [2]int{2, 1}},
		{[]netip.Addr{ourA, ourB, our6}, []piece{onlyIPv4}, [2]int{2, 0}},
		{[]netip.Addr{ourA, ourB, our6}, []piece{onlyIPv4, addrParam(peer6)}, [2]int{2, 1}},
		{[]netip.Addr{ourA, ourB, our6}, []piece{param(codec.ParamAddressTypes, "\x00\x06")}, [2]int{2, 1}},
	} {
		s := newScript(t)
		s.locals = c.locals
		s.askCookie(c.params...)
		equal(t, "IPv4 and IPv6 addresses", [2]int{len(s.paramValues(codec.ParamIPv4)), len(s.paramValues(codec.ParamIPv6))}, c.want)
	}
}

func TestForgedCookie(t *testing.T) {
	s := newScript(t).askCookie()
	for i := range s.cookie {
		s.cookie[i] ^= 1
		s.echoCookie(data(1, "a"))
		s.cookie[i] ^= 1
	}
	s.in(cookieEcho(s.cookie[:20])).in(cookieEcho(nil))
	s.out().associations(0).counted(dropBadCookie, uint64(len(s.cookie))+2)
	s.echoCookie().out("COOKIE-ACK")
}

func TestCookieIsBoundToItsPacket(t *testing.T) {
	s := newScript(t).askCookie()
	tag, echo := s.ourInit.Tag, cookieEcho(s.cookie)
	s.tagged(tag+1, echo).raw(build(peerPort+1, ourPort, tag, echo)).raw(build(peerPort, ourPort+1, tag, echo))
	s.via(peerC).tagged(tag, echo).out().associations(0).counted(dropBadCookie, 4)
}

func TestStaleCookie(t *testing.T) {
	s := newScript(t).askCookie().wait(time.Minute + 2*ms)
	s.echoCookie(data(1, "a")).out("ERROR cause 3 000007d0").associations(0).counted(dropStaleCookie, 1)
}

func TestCookieKeysRotate(t *testing.T) {
	s := newScript(t).askCookie()
	s.wait(keyLife).echoCookie().out(fmt.Sprintf("ERROR cause 3 %08x", (keyLife - time.Minute).Microseconds()))
	s.wait(keyLife).echoCookie().out() // its key is gone
	s.wait(keyLife - 2*time.Second).askCookie().wait(3 * time.Second).echoCookie().out("COOKIE-ACK")

	jar, body := &s.engines[0].cookies, []byte("the same")
	if bytes.Equal(slices.Clone(jar.mac(0, body)), jar.mac(keyLife, body)) {
		t.Error("the key is the same an hour later")
	}
}

func TestCookiePreservative(t *testing.T) {
	s := newScript(t).askCookie(param(codec.ParamCookiePreservative, "\x00\x00\x27\x10"))
	s.wait(70 * time.Second).echoCookie().out("COOKIE-ACK")

	s = newScript(t).askCookie(param(codec.ParamCookiePreservative, "\xff\xff\xff\xff"))
	s.wait(2*time.Minute + ms).echoCookie().out("ERROR cause 3 000003e8")
}

func TestStaleCookieError(t *testing.T) {
	s := newScript(t).echoed().wait(100 * ms)
	s.in(staleCookieError).out("tag 0: INIT").state(CookieWait)
	equal(t, "preservative", be.Uint32(s.paramValues(codec.ParamCookiePreservative)[0]), 600)
	again, _, _ := s.chunk(0, 0).Init()
	equal(t, "a new tag", again.Tag != s.tag, true)
	s.tag = again.Tag
	s.in(s.initAck()).out("COOKIE-ECHO").in(cookieAck).out().hears("up")
	s.in(staleCookieError).out().hears().state(Established)
}

func TestEndlessStaleCookies(t *testing.T) {
	s := newScript(t).dial()
	for range s.params.MaxInitRetransmits + 1 {
		s.hears().tagged(s.a.localTag, s.initAck()).out("COOKIE-ECHO").tagged(s.a.localTag, staleCookieError).skip()
	}
	s.hears("down: unreachable cause 3", "released")
}

func TestRefusedPeer(t *testing.T) {
	s := newScript(t).askCookie()
	s.refuse = true
	s.tagged(0, initChunk(s.offer)).out("ABORT").echoCookie().out("ABORT")
	s.refuse = false
	s.onAccept = func(a *Association) bool { return a.Send(&Message{Data: []byte("a")}) != nil }
	s.echoCookie().out("ABORT").associations(0).counted(dropNotAdmitted, 3)
}

func TestAbortEndsAHandshake(t *testing.T) {
	newScript(t).dial().in(abortChunk).out().hears("down: peer abort", "released")
	newScript(t).echoed().in(abortChunk).out().hears("down: peer abort", "released")
	newScript(t).dial().tagged(0, reflectedAbort).in(reflectedAbort).out().state(CookieWait)
}

func TestTagsAndTSNsAreRandom(t *testing.T) {
	s := newScript(t)
	s.config.InitialTSN = nil
	tags, tsns := map[codec.Tag]bool{0: true}, map[codec.TSN]bool{}
	for range 100 {
		tags[s.askCookie().ourInit.Tag], tsns[s.ourInit.TSN] = true, true
	}
	equal(t, "distinct tags and TSNs", [2]int{len(tags), len(tsns)}, [2]int{101, 100})
}

func TestAssociationsSpreadOverShards(t *testing.T) {
	s := newScript(t)
	for s.src = 1; s.src <= 30; s.src++ {
		s.turn = -1 // every INIT arrives at shard 0
		s.accept()
	}
	for _, e := range s.engines {
		if e.Len() < 8 {
			t.Errorf("shard %d has %d of 30 associations", e.shard, e.Len())
		}
	}
}

func TestANewCookieMayDrawARetiredTag(t *testing.T) {
	e := New(Config{Endpoint: NewEndpoint(EndpointConfig{})})
	e.table.retire(retiredTag{7, time.Minute})
	heir := New(Config{Endpoint: NewEndpoint(EndpointConfig{})})
	if err := heir.Restore(e.Save(nil), nil); err != nil {
		t.Fatal(err)
	}
	for created, want := range map[time.Duration]bool{time.Second: true, time.Minute: true, time.Minute + time.Second: false} {
		if got := heir.table.isRetired(&cookie{localTag: 7, created: created}); got != want {
			t.Errorf("a cookie made at %v is refused: %v, want %v", created, got, want)
		}
	}
}
