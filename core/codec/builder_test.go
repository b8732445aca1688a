package codec_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/core/codec"
)

func TestBuilderStaysInItsBuffer(t *testing.T) {
	for _, c := range wireCases {
		for size := range len(unhex(header + c.wire)) {
			var b codec.Builder
			buf := dirty(size + 8)
			if got := b.Reset(buf[:size], 1, 2, 3); got != (size >= codec.HeaderLen) {
				t.Fatalf("Reset with %d bytes: %t", size, got)
			}
			if c.build(&b) && !strings.HasPrefix(c.name, "SACK") { // which is cut to fit
				t.Errorf("%s fits in %d bytes", c.name, size)
			}
			if n := len(b.Bytes()); !bytes.Equal(buf[n:], dirty(len(buf)-n)) || n > size {
				t.Errorf("%s in %d bytes: wrote past the packet's %d: %x", c.name, size, n, buf)
			}
			if p, ok := codec.ParsePacket(b.Bytes()); ok && strings.Contains(describe(p.Chunks()), "bad length") {
				t.Errorf("%s in %d bytes: left %x", c.name, size, b.Bytes())
			}
		}
	}
}

func TestSackKeepsGapsBeforeDuplicates(t *testing.T) {
	for room, want := range []string{"", " gap 2-2", " gap 2-2 gap 4-5", " gap 2-2 gap 4-5 dup 7"} {
		var b codec.Builder
		b.Reset(dirty(codec.HeaderLen+codec.SackHeaderLen+4*room), 1, 2, 3)
		b.Sack(10, 1, []codec.Gap{{First: 12, Last: 12}, {First: 14, Last: 15}}, []codec.TSN{7, 8})
		if got := describe(codec.Packet(b.Bytes()).Chunks()); got != "3/0 cum 10 window 1"+want {
			t.Errorf("room for %d: %s", room, got)
		}
	}
}

func TestBuilderRefusesWhatALengthCannotHold(t *testing.T) {
	var b codec.Builder
	big := make([]byte, 1<<16)
	b.Reset(make([]byte, 1<<18), 1, 2, 3)
	for name, built := range map[string]bool{
		"a parameter outside a chunk": b.Param(codec.ParamStateCookie, nil),
		"a 65,536-byte chunk":         b.Chunk(codec.TypeCookieEcho, 0, big[codec.ChunkHeaderLen:]),
		"a 65,536-byte DATA chunk":    b.Data(0, 0, 0, 0, 0, big[codec.DataHeaderLen:]),
		"padding to no more length":   b.Padding(codec.HeaderLen),
	} {
		if built {
			t.Errorf("built %s", name)
		}
	}
	if !b.Chunk(codec.TypeError, 0, nil) || b.Cause(1, big[8:]) || !b.Cause(1, big[9:]) {
		t.Error("causes do not stop at a chunk of 65,535 bytes")
	}
}

func TestPayloadCannotGrowIntoTheNextChunk(t *testing.T) {
	c, _ := codec.Chunks(unhex("00 03 0011 00000001 0000 0000 00000000 61000000 0b000004")).Next()
	if d, _ := c.Data(); cap(d.Payload()) != 1 {
		t.Errorf("capacity %d, want 1", cap(d.Payload()))
	}
}

// touch calls every view on every item, whatever its type, and counts the chunks.
func touch(cs codec.Chunks) (chunks int) {
	for c, rest := cs.Next(); c != nil; c, rest = rest.Next() {
		chunks++
		c.HeartbeatInfo()
		c.Shutdown()
		if d, ok := c.Data(); ok {
			_, _, _, _, _ = d.TSN(), d.Stream(), d.SSN(), d.PPID(), d.Payload()
		}
		if s, ok := c.Sack(); ok {
			for i := range s.Gaps() {
				s.Gap(i)
			}
			for i := range s.Duplicates() {
				s.Duplicate(i)
			}
		}
		_, params, _ := c.Init()
		for p, more := params.Next(); p != nil; p, more = more.Next() {
			p.Addr()
			p.CookieIncrement()
			p.AddressTypes()
		}
		for e, more := c.Causes().Next(); e != nil; e, more = more.Next() {
			e.Stream()
			e.Staleness()
			e.TSN()
			for i := -1; i < len(e); i++ {
				e.Missing(i)
			}
		}
	}
	return chunks
}

func TestBuildingAndReadingDoNotAllocate(t *testing.T) {
	var b codec.Builder
	buf := make([]byte, 256)
	for _, c := range wireCases {
		if n := testing.AllocsPerRun(10, func() {
			if !b.Reset(buf, 1, 2, 3) || !c.build(&b) || touch(codec.Packet(b.Bytes()).Chunks()) == 0 {
				t.Fatal(c.name, "was not built")
			}
		}); n != 0 {
			t.Errorf("%s: %v allocations", c.name, n)
		}
	}
}

// FuzzPacket holds that no view panics, that a packet's chunks can be built again
// and read the same, and that what is signed verifies.
func FuzzPacket(f *testing.F) {
	for _, c := range wireCases {
		f.Add(unhex(header + c.wire))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		p, ok := codec.ParsePacket(bytes.Clone(data))
		var verdict [1]bool
		codec.Sign([][]byte{p})
		if codec.Verify([][]byte{p}, verdict[:]); verdict[0] != ok {
			t.Fatalf("CRC32c verdict %t", verdict[0])
		}
		if codec.SignAdler32(p); codec.VerifyAdler32(p) != ok {
			t.Fatalf("Adler-32 verdict %t", !ok)
		}
		if !ok {
			return
		}
		touch(p.Chunks())
		var b codec.Builder
		b.Reset(dirty(len(p)+3), p.SrcPort(), p.DstPort(), p.Tag())
		for c, rest := p.Chunks().Next(); c != nil; c, rest = rest.Next() {
			if !b.Chunk(c.Type(), c.Flags(), c.Value()) {
				t.Fatalf("no room for %x", c)
			}
		}
		got, want := describe(codec.Packet(b.Bytes()).Chunks()), describe(p.Chunks())
		if want != got && want != strings.TrimPrefix(got+"; bad length", "; ") {
			t.Fatalf("read %s\nthen %s", want, got)
		}
	})
}
