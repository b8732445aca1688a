package e2e_test

import (
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestChecksumAdler32(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	startEcho(t, near, "afxdp", "--checksum", "adler32")
	capture := far.Capture("eth1")
	capture.Checksum = "Adler-32"
	for i, ip := range ipVersions {
		old := newScript(t, far, ip.peer, ip.gateway, uint16(5000+i))
		old.checksum = withAdler32
		old.connect()
		old.converse()
	}
	capture.Judge()
}

func TestChecksumAutoFollowsEachPeer(t *testing.T) {
	inParallel(t, ipBackends, func(t *testing.T, backend string) {
		near, far := lab.Pair(t, lab.Wire{})
		startEcho(t, near, backend, "--checksum", "auto")
		modern := far.StartPeer(trickle(lab.Gateway4))
		modern.Advance(1)
		old := newScript(t, far, lab.Peer4, lab.Gateway4, 5000)
		old.checksum = withAdler32
		old.connect()
		for range 5 {
			old.converse()
			modern.Advance(1)
		}
		finish(modern)
	})
}

func TestWrongChecksumsAreCountedApartAndExplainedOnce(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	g := startEcho(t, near, "afxdp")
	s := newScript(t, far, lab.Peer4, lab.Gateway4, 5000)
	faults := []struct {
		reason   string
		checksum checksummer
		cure     string
	}{
		{"adler32_checksum", withAdler32, "--checksum auto"},
		{"zero_checksum", withNoChecksum, "ethtool"},
		{"bad_checksum", func([]byte) []byte { return []byte{1, 2, 3, 4} }, ""},
	}
	// Different tags take the packets to both shards.
	for i, f := range faults {
		s.checksum = f.checksum
		for s.tag = range codec.Tag(20 + i) {
			s.send(scriptOffer(codec.TypeInit))
		}
	}
	s.checksum, s.tag = withCRC32c, 0
	s.connect()
	s.converse()
	for i, f := range faults {
		lab.Wait(t, "the drops of "+f.reason, func() bool { return g.drops(f.reason) >= 20+i })
		if n := g.drops(f.reason); n != 20+i {
			t.Errorf("%d drops of %s, want %d", n, f.reason, 20+i)
		}
	}
	s.send(func(b *codec.Builder) { b.Chunk(codec.TypeAbort, 0, nil) })
	g.Stop() // which flushes the log
	for _, f := range faults[:2] {
		if n := strings.Count(g.Output(), f.cure); n != 1 {
			t.Errorf("the log names %q %d times, want once", f.cure, n)
		}
	}
}
