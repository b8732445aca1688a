package assoc

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestCollisionInCookieWait(t *testing.T) {
	s := newScript(t).dial()
	ours := s.ourInit
	ours.OutStreams = s.offer.InStreams
	s.wait(400 * ms).askCookie().state(CookieWait)
	equal(t, "our INIT ACK", s.ourInit, ours)
	s.after(600*ms, "tag 0: INIT")
	s.echoCookie().out("COOKIE-ACK").hears("up").wait(time.Hour).out().associations(1)
}

func TestCollisionAnswersOnlyADialedAddress(t *testing.T) {
	s := newScript(t).dial()
	s.via(peerC).tagged(0, initChunk(s.offer, addrParam(peerA))).out("INIT-ACK")
}

func TestCollisionInCookieEchoed(t *testing.T) {
	s := newScript(t).echoed()
	s.askCookie().state(CookieEchoed)
	equal(t, "tag", s.ourInit.Tag, s.tag)
	equal(t, "tie-tags are set", be.Uint64(s.cookie[16:]) != 0, true)
	s.tagged(0, initChunk(s.offer, addrParam(peerC))).out("ABORT cause 11 000500080a000003").state(CookieEchoed)
	s.echoCookie().out("COOKIE-ACK").hears("up").wait(time.Hour).out() // action D
}

// Action B.
func TestCollisionWithANewPeerTag(t *testing.T) {
	collide := func() *script {
		s := newScript(t).echoed()
		s.offer.Tag, s.offer.TSN = newPeerTag, 51
		return s.askCookie()
	}
	first := dataChunk(wholeMessage, 51, 0, 0, "a")
	collide().echoCookie(first).out("tag 2222: COOKIE-ACK", "tag 2222: SACK 51").hears("up", "a").wait(time.Hour).out()
	collide().in(cookieAck).echoCookie(first).out("tag 2222: COOKIE-ACK", "tag 2222: SACK 51").hears("up", "a")

	// Once DATA has passed under the old tag, the new one is another life.
	s := collide().in(cookieAck, data(1, "old")).out("SACK 1")
	s.echoCookie(first).out("tag 2222: COOKIE-ACK", "tag 2222: SACK 51").hears("up", "old", "down: restart", "released", "up", "a")
}

// Action C.
func TestLateCookieIsDropped(t *testing.T) {
	s := newScript(t).askCookie()
	cookie, tag := s.cookie, s.ourInit.Tag
	s.echoed().tagged(tag, cookieEcho(cookie)).out().state(CookieEchoed).after(time.Second, "COOKIE-ECHO")
	s.in(cookieAck).tagged(tag, cookieEcho(cookie)).out().hears("up").associations(1)
}

// Action D.
func TestDuplicateCookie(t *testing.T) {
	s := established(t).wait(10 * time.Minute)
	s.echoCookie(data(1, "a")).out("COOKIE-ACK", "SACK 1").hears("a")
	s.a.Shutdown()
	s.out("SHUTDOWN 1").echoCookie().out("COOKIE-ACK").state(ShutdownSent)
}

func TestCookieCannotReviveAnAssociation(t *testing.T) {
	s := established(t).in(data(1, "once")).in(abortChunk).skip().hears("once", "down: peer abort", "released")
	s.echoCookie(data(1, "once")).out(fmt.Sprintf("tag %x: ABORT T", s.tag)).hears().associations(0)
}

func TestDuplicateInitAckAndCookieAck(t *testing.T) {
	s := newScript(t).dial().in(cookieAck).out().state(CookieWait)
	s.in(s.initAck()).out("COOKIE-ECHO")
	s.offer.Tag = newPeerTag
	s.in(s.initAck()).out().in(cookieAck).hears("up")
	s.in(s.initAck()).in(cookieAck).out().hears().send(1).out("DATA 101")
}

// Action A.
func TestRestart(t *testing.T) {
	s := established(t).send(5).out("DATA 101").after(time.Second, "DATA 101 I").ignoreEvents()
	old, oldTag := s.a, s.tag
	equal(t, "tie-tags of a first cookie", be.Uint64(s.cookie[16:]), 0)
	s.offer.Tag = newPeerTag
	s.askCookie()
	equal(t, "a new tag", s.ourInit.Tag != oldTag, true)
	for _, secret := range []codec.Tag{oldTag, peerTag} {
		equal(t, "the cookie shows a live tag", bytes.Contains(s.cookie, be.AppendUint32(nil, uint32(secret))), false)
	}
	s.in(data(1, "still up")).out("SACK 1").hears("still up")

	s.echoCookie().out("tag 2222: COOKIE-ACK").hears("returned 5 sent", "down: restart", "released", "up")
	s.associations(1).counted(restarts, 1)
	equal(t, "a new ID", s.a.ID() != old.ID(), true)
	equal(t, "cwnd", s.path(0).Cwnd, 4404)
	s.tagged(oldTag, data(1, "ghost")).in(data(1, "new")).out("tag 2222: SACK 1").hears("new")
}

func TestRestartNeedsTheTieTags(t *testing.T) {
	s := newScript(t)
	s.offer.Tag = newPeerTag
	cookie, tag := s.askCookie().cookie, s.ourInit.Tag
	s.offer.Tag = peerTag
	s.accept().tagged(tag, cookieEcho(cookie)).out().hears()
	s.askCookie().echoCookie().out().hears().state(Established) // the same peer tag
}

func TestRestartWithAStaleCookie(t *testing.T) {
	s := established(t)
	s.offer.Tag = newPeerTag
	s.askCookie().wait(time.Minute + ms).echoCookie().out("tag 2222: ERROR cause 3 000003e8").hears()
}

func TestRestartMayNotAddAddresses(t *testing.T) {
	s := multiHomed(t)
	s.offer.Tag = newPeerTag
	s.tagged(0, initChunk(s.offer, addrParam(peerC))).out("tag 2222: ABORT cause 11 000500080a000003")
	// Any address that it lists finds the association, whatever its source.
	s.via(peerC).tagged(0, initChunk(s.offer, addrParam(peerB))).out("to C tag 2222: ABORT cause 11 000500080a000003").hears()
	s.via(peerB).askCookie().echoCookie().out("to B tag 2222: COOKIE-ACK").hears("down: restart", "released", "up")
}

func TestRestartWhileShuttingDown(t *testing.T) {
	s := established(t)
	s.offer.Tag = newPeerTag
	s.askCookie().in(shutdownChunk(100)).out("SHUTDOWN-ACK")
	s.tagged(0, initChunk(s.offer)).out("SHUTDOWN-ACK")
	s.echoCookie().out("SHUTDOWN-ACK + ERROR cause 10").state(ShutdownAckSent).associations(1)
}

func TestOtherPortIsAnotherAssociation(t *testing.T) {
	s := established(t)
	s.src++
	s.accept().associations(2)
}
