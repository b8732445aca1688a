package e2e_test

import (
	"bytes"
	"encoding/binary"
	"hash/adler32"
	"hash/crc32"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/lab"
)

// checksummer returns the checksum field for a packet in which it is zero. These
// rest on the standard library, not on the code under test.
type checksummer func(packet []byte) []byte

func withCRC32c(p []byte) []byte {
	return binary.LittleEndian.AppendUint32(nil, crc32.Checksum(p, crc32.MakeTable(crc32.Castagnoli)))
}
func withAdler32(p []byte) []byte  { return binary.BigEndian.AppendUint32(nil, adler32.Checksum(p)) }
func withNoChecksum([]byte) []byte { return make([]byte, 4) }

// script is a peer on a raw socket, for what no real stack at hand will do.
type script struct {
	t        *testing.T
	conn     *net.IPConn
	checksum checksummer
	// to is the gateway's address. Every packet that it sends must come from there.
	to           net.IP
	port, toPort uint16
	// tag and tsn are what the next packet to the gateway carries.
	tag codec.Tag
	tsn codec.TSN
}

const (
	scriptTag codec.Tag = 0x5c5c5c5c
	scriptTSN codec.TSN = 1000
	// scriptRepeat is the time after which a script sends a packet again.
	scriptRepeat = 500 * time.Millisecond
)

func newScript(t *testing.T, h *lab.Host, from, to string, port uint16) *script {
	t.Helper()
	s := &script{t: t, checksum: withCRC32c, to: net.ParseIP(to), port: port, toPort: echoPort, tsn: scriptTSN}
	network := "ip6:132"
	if s.to.To4() != nil {
		network = "ip4:132"
	}
	h.Do(func() (err error) {
		s.conn, err = net.ListenIP(network, &net.IPAddr{IP: net.ParseIP(from)})
		return err
	})
	t.Cleanup(func() { _ = s.conn.Close() })
	return s
}

func (s *script) send(build func(*codec.Builder)) {
	s.t.Helper()
	var b codec.Builder
	b.Reset(make([]byte, 8192), s.port, s.toPort, s.tag)
	build(&b)
	copy(b.Bytes()[8:], s.checksum(b.Bytes()))
	if _, err := s.conn.WriteToIP(b.Bytes(), &net.IPAddr{IP: s.to}); err != nil {
		s.t.Fatal(err)
	}
}

// receive returns the next chunk of a type, or nil if none comes in time.
func (s *script) receive(want codec.ChunkType, limit time.Duration) codec.Chunk {
	s.t.Helper()
	_ = s.conn.SetReadDeadline(time.Now().Add(limit)) // the read reports a closed socket
	for buf := make([]byte, 1<<16); ; {
		n, from, err := s.conn.ReadFromIP(buf)
		if err != nil {
			return nil
		}
		p, ok := codec.ParsePacket(buf[:n])
		if !ok || p.DstPort() != s.port {
			continue
		}
		sum := bytes.Clone(p[8:codec.HeaderLen])
		clear(p[8:codec.HeaderLen])
		if !bytes.Equal(sum, s.checksum(p)) {
			s.t.Fatalf("checksum %x, want %x, on %x", sum, s.checksum(p), p)
		}
		for c, rest := p.Chunks().Next(); c != nil; c, rest = rest.Next() {
			if c.Type() != want {
				continue
			}
			if !from.IP.Equal(s.to) || p.SrcPort() != s.toPort {
				s.t.Fatalf("chunk type %d came from %v port %d, want %v port %d", want, from, p.SrcPort(), s.to, s.toPort)
			}
			return c
		}
	}
}

// ask sends a packet until a chunk of the wanted type comes.
func (s *script) ask(want codec.ChunkType, build func(*codec.Builder)) (c codec.Chunk) {
	s.t.Helper()
	if !lab.Eventually(lab.Patience, func() bool {
		s.send(build)
		c = s.receive(want, scriptRepeat)
		return c != nil
	}) {
		s.t.Fatalf("no chunk of type %d came from %v", want, s.to)
	}
	return c
}

func scriptOffer(t codec.ChunkType) func(*codec.Builder) {
	return func(b *codec.Builder) {
		b.Init(t, codec.InitFields{Tag: scriptTag, Window: 1 << 16, OutStreams: 1, InStreams: 1, TSN: scriptTSN})
	}
}

// connect opens an association, and lists more addresses in its INIT.
func (s *script) connect(more ...netip.Addr) {
	s.t.Helper()
	fields, params, _ := s.ask(codec.TypeInitAck, func(b *codec.Builder) {
		scriptOffer(codec.TypeInit)(b)
		for _, addr := range more {
			b.Addr(addr)
		}
	}).Init()
	s.tag = fields.Tag
	for p, rest := params.Next(); p != nil; p, rest = rest.Next() {
		if p.Type() == codec.ParamStateCookie {
			s.ask(codec.TypeCookieAck, func(b *codec.Builder) { b.Chunk(codec.TypeCookieEcho, 0, p.Value()) })
			return
		}
	}
	s.t.Fatal("the INIT ACK has no cookie")
}

// converse has one message and one heartbeat answered.
func (s *script) converse() {
	s.t.Helper()
	text := []byte("from a script")
	data, _ := s.ask(codec.TypeData, func(b *codec.Builder) {
		b.Data(codec.FlagBegin|codec.FlagEnd|codec.FlagUnordered, s.tsn, 0, 0, opaquePPID, text)
	}).Data()
	if !bytes.Equal(data.Payload(), text) {
		s.t.Fatalf("the echo is %q", data.Payload())
	}
	s.tsn++
	s.ask(codec.TypeHeartbeatAck, func(b *codec.Builder) {
		b.Sack(data.TSN(), 1<<16, nil, nil)
		b.Chunk(codec.TypeHeartbeat, 0, nil)
		b.Param(codec.ParamHeartbeatInfo, text)
	})
}
