package assoc

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// program is a fuzzer's input, read as the moves of a peer and of our own user.
// The engine leaves checksums to its owner, and the moves have the right tag, so
// they reach all of it.
type program struct {
	*script
	code []byte
}

func (p *program) next(n int) int {
	if len(p.code) == 0 {
		return 0
	}
	b := p.code[0]
	p.code = p.code[1:]
	return int(b) % n
}

func choose[T any](p *program, from ...T) T { return from[p.next(len(from))] }

func (p *program) bytes() []byte {
	n := p.next(64)
	b := p.code[:min(n, len(p.code))]
	p.code = p.code[len(b):]
	return b
}

func newProgram(t testing.TB, code []byte) *program {
	p := &program{newScript(t), code}
	p.shards, p.locals = 1, []netip.Addr{ourA, ourB, our6}
	p.params = SignalingParams()
	p.params.ReceiveWindow, p.params.SendBuffer, p.params.MaxMessage = 6000, 20_000, 9000
	return p
}

// open begins an association, in either role.
func (p *program) open() {
	p.via(peerA).buffers = -1
	p.skip().ignoreEvents()
	p.offer.Tag++
	if p.next(4) == 0 {
		p.dial()
	} else {
		p.accept(addrParam(peerB), addrParam(peer6))
	}
}

// chunk is mostly near enough to the association's state to be acted on.
func (p *program) chunk() piece {
	cum, acked := p.a.rx.tsns.cum, p.a.tx.cumTSNAck
	sent := func() codec.TSN { return acked + codec.TSN(p.next(256)%(p.a.tx.sent.len+1)) }
	switch p.next(16) {
	case 0, 1, 2, 3, 4:
		stream := choose[uint16](p, 0, 0, 1, 10)
		ssn := *p.a.rx.streams.at(stream) + choose[codec.SSN](p, 0, 0, 1, 2, 3)
		flags := choose(p, wholeMessage, wholeMessage|codec.FlagUnordered, codec.FlagBegin, 0, codec.FlagEnd, codec.Flags(p.next(16)))
		return dataChunk(flags, cum+choose[codec.TSN](p, 1, 1, 2, 3, 4, 5, 0, 70_000), stream, ssn, filler(choose(p, 1, 100, 1400, 5000)))
	case 5, 6:
		return sackWindow(sent(), choose[uint32](p, 1<<20, 1<<20, 0, 100))
	case 7, 8, 9:
		return sackWindow(choose(p, acked, acked, sent()), choose[uint32](p, 1<<20, 0), []codec.TSN{sent(), sent(), sent(), sent()}[:2+2*p.next(2)]...)
	case 10:
		return choose(p, shutdownChunk(sent()), shutdownAck, shutdownComplete, heartbeatChunk, staleCookieError, cookieAck, cookieAck, cookieEcho(p.cookie))
	case 11:
		return p.initAck(choose(p, addrParam(peerB), addrParam(peerC), param(codec.ParamType(p.next(256)<<8|p.next(16)), string(p.bytes()))))
	case 12, 13:
		q := &p.a.paths[p.next(len(p.a.paths))]
		b := p.a.composeHeartbeat(q, choose(p, 0, 0, q.search.size))
		beat, _ := codec.Packet(b.Bytes()).Chunks().Next()
		return chunkOf(codec.TypeHeartbeatAck, 0, string(beat.Value()))
	}
	return chunkOf(codec.ChunkType(choose(p, p.next(16), p.next(256))), codec.Flags(p.next(256)), string(p.bytes()))
}

func (p *program) move() {
	a := p.a
	switch p.next(24) {
	default:
		chunks := make([]piece, choose(p, 1, 1, 1, 2, 4))
		for i := range chunks {
			chunks[i] = p.chunk()
		}
		p.tagged(a.localTag, chunks...)
	case 0:
		p.raw(append(build(p.src, p.dst, choose(p, a.localTag, a.peerTag, 0)), p.bytes()...))
	case 1, 2, 3, 4:
		m := Message{Data: make([]byte, choose(p, 1, 500, 1400, 9000)), Lifetime: choose(p, 0, 0, 5*ms), To: choose(p, netip.Addr{}, peerB)}
		_ = a.Send(&m) // a refusal is as good
	case 5, 6:
		p.wait(choose(p, ms, 30*ms, 250*ms, 2*time.Second))
	case 7:
		p.stalled = p.next(2) == 0
		a.Resume()
	case 8:
		p.via(choose(p, peerA, peerB, peer6))
	case 9:
		p.offer.Tag += codec.Tag(p.next(2))
		p.last = nil
		p.tagged(0, initChunk(p.offer, choose(p, addrParam(peerA), addrParam(peerB), addrParam(peerC))))
		p.checkOutput()
		if len(p.last) == 1 && p.script.chunk(0, 0).Type() == codec.TypeInitAck {
			p.ourInit, _, _ = p.script.chunk(0, 0).Init()
			p.cookie = p.paramValues(codec.ParamStateCookie)[0]
		}
	case 10:
		p.echoCookie()
	case 11:
		m := ICMP{Quote: build(p.dst, p.src, a.peerTag), Remote: p.from, TooBig: p.next(2) == 0, MTU: 8 * p.next(256)}
		p.handRound(func(e *Engine) int { return e.InputICMP(m) })
	case 12:
		choose(p,
			func() { p.noRoute = choose(p, netip.Addr{}, peerA, peerB); p.reroute() },
			func() { p.routeMTU = choose(p, 1500, 9000, 1280); p.reroute() },
			func() { p.buffers = choose(p, -1, -1, 0, 1) },
			func() { _ = a.SetPrimary(p.from) },
			a.Shutdown,
		)()
	}
}

// checkOutput ends the round, and checks the form of what we send.
func (p *program) checkOutput() {
	for _, d := range p.flush().sent {
		rest := codec.Packet(d.Data).Chunks()
		for c := codec.Chunk(rest); c != nil; {
			c, rest = rest.Next()
		}
		bad := len(rest) != 0 || len(d.Data) == codec.HeaderLen || len(d.Data)%4 != 0 || !slices.Contains(p.locals, d.Local)
		if bad && !p.unaudited {
			p.Fatalf("from %v we send %x", d.Local, d.Data)
		}
	}
	p.skip()
	if limit := 150_000 * p.engines[0].Len(); p.engines[0].Memory() > limit {
		p.Fatalf("%d bytes are held, past %d", p.engines[0].Memory(), limit)
	}
}

func (p *program) run() {
	p.boot()
	for moves := 0; len(p.code) > 0 && moves < 1000; moves++ {
		if p.a == nil || p.a.State() == Closed {
			p.abortAll()
			p.open()
		}
		if p.move(); p.next(4) != 0 {
			p.checkOutput()
		}
	}
	p.checkOutput()
}

// abortAll must leave nothing behind.
func (p *program) abortAll() {
	p.boot()
	e := p.engines[0]
	p.stalled = false
	for a, at := e.Next(0); a != nil; a, at = e.Next(at) {
		a.Abort(nil)
		a.Resume()
	}
	equal(p, "associations and memory", [2]int{e.Len(), e.Memory()}, [2]int{})
}

func randomCode(seed, size int) []byte {
	code := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(code) // it does not fail
	return code
}

func FuzzEngine(f *testing.F) {
	f.Add([]byte{})
	for seed := range 100 {
		f.Add(randomCode(seed, 3000))
	}
	f.Fuzz(func(t *testing.T, code []byte) {
		p := newProgram(t, code)
		p.run()
		p.abortAll()
	})
}

// FuzzRestore checks that a state which Restore accepts is safe to run on.
func FuzzRestore(f *testing.F) {
	for seed := range 50 {
		p := newProgram(f, randomCode(seed, 100+8*seed))
		p.run()
		state := p.engines[0].Save(nil)
		f.Add(state, randomCode(seed+1, 300))
		if err := newProgram(f, nil).restore(state); err != nil {
			f.Errorf("seed %d: %v", seed, err)
		}
	}
	f.Fuzz(restoreAndRun)
}

func (p *program) restore(state []byte) error {
	p.boot()
	err := p.engines[0].Restore(state, func(a *Association) User {
		p.a = a
		return p.script
	})
	p.now = p.engines[0].now
	return err
}

func restoreAndRun(t *testing.T, state, code []byte) {
	p := newProgram(t, code)
	if p.restore(state) != nil {
		return
	}
	e := p.engines[0]
	// A damaged state may stall an association, but never crash us or leak.
	p.unaudited = true
	for moves := 0; len(p.code) > 0 && moves < 1000 && p.a != nil && p.a.State() != Closed; moves++ {
		p.src, p.dst = p.a.remotePort, p.a.localPort
		p.move()
		p.skip()
	}
	p.wait(3 * time.Second)
	p.abortAll()
	equal(t, "double frees", e.pool.doubleFrees, 0)
}
