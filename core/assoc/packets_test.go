package assoc

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/linkset-gw/linkset/core/codec"
)

// piece is a chunk, a parameter or a cause of a packet that the peer sends.
type piece func(*codec.Builder)

var buildSpace [maxMTU]byte

func build(src, dst uint16, tag codec.Tag, pieces ...piece) []byte {
	var b codec.Builder
	b.Reset(buildSpace[:], src, dst, tag)
	for _, p := range pieces {
		p(&b)
	}
	return append([]byte(nil), b.Bytes()...)
}

func chunkOf(t codec.ChunkType, f codec.Flags, value string, params ...piece) piece {
	return func(b *codec.Builder) {
		b.Chunk(t, f, []byte(value))
		for _, p := range params {
			p(b)
		}
	}
}

func withParams(t codec.ChunkType, f codec.InitFields, params []piece) piece {
	return func(b *codec.Builder) {
		b.Init(t, f)
		for _, p := range params {
			p(b)
		}
	}
}

func initChunk(f codec.InitFields, params ...piece) piece {
	return withParams(codec.TypeInit, f, params)
}

func param(t codec.ParamType, value string) piece {
	return func(b *codec.Builder) { b.Param(t, []byte(value)) }
}

func cause(c codec.CauseCode, value string) piece { return param(codec.ParamType(c), value) }

func addrParam(a netip.Addr) piece { return func(b *codec.Builder) { b.Addr(a) } }

func cookieEcho(cookie []byte) piece { return chunkOf(codec.TypeCookieEcho, 0, string(cookie)) }

func dataChunk(f codec.Flags, tsn codec.TSN, stream uint16, ssn codec.SSN, payload string) piece {
	return func(b *codec.Builder) { b.Data(f, tsn, stream, ssn, 3, []byte(payload)) }
}

// data is a whole message on stream 0, from a peer that has sent nothing else.
func data(tsn codec.TSN, payload string) piece {
	return dataChunk(wholeMessage, tsn, 0, codec.SSN(tsn-1), payload)
}

func filler(n int) string { return strings.Repeat("x", n) }

// sack takes the first and last TSN of each gap block.
func sack(cum codec.TSN, ends ...codec.TSN) piece { return sackWindow(cum, 1<<20, ends...) }

func sackWindow(cum codec.TSN, window uint32, ends ...codec.TSN) piece {
	var gaps []codec.Gap
	for ; len(ends) > 0; ends = ends[2:] {
		gaps = append(gaps, codec.Gap{First: ends[0], Last: ends[1]})
	}
	return func(b *codec.Builder) { b.Sack(cum, window, gaps, nil) }
}

func shutdownChunk(cum codec.TSN) piece { return func(b *codec.Builder) { b.Shutdown(cum) } }

var (
	heartbeatChunk   = chunkOf(codec.TypeHeartbeat, 0, "", param(codec.ParamHeartbeatInfo, "info"))
	cookieAck        = chunkOf(codec.TypeCookieAck, 0, "")
	abortChunk       = chunkOf(codec.TypeAbort, 0, "")
	reflectedAbort   = chunkOf(codec.TypeAbort, codec.FlagReflected, "")
	shutdownAck      = chunkOf(codec.TypeShutdownAck, 0, "")
	shutdownComplete = chunkOf(codec.TypeShutdownComplete, 0, "")
	staleCookieError = chunkOf(codec.TypeError, 0, "", cause(codec.CauseStaleCookie, "\x00\x07\xa1\x20")) // 0.5 s
)

// chunk returns a chunk of one of the last packets.
func (s *script) chunk(packet, index int) codec.Chunk {
	c, rest := codec.Packet(s.last[packet].Data).Chunks().Next()
	for range index {
		c, rest = rest.Next()
	}
	return c
}

func (s *script) heartbeatAck(packet int) piece {
	return chunkOf(codec.TypeHeartbeatAck, 0, string(s.chunk(packet, 0).Value()))
}

// paramValues reads the INIT or INIT ACK that we sent last.
func (s *script) paramValues(t codec.ParamType) (values [][]byte) {
	_, params, _ := s.chunk(0, 0).Init()
	for p, rest := params.Next(); p != nil; p, rest = rest.Next() {
		if p.Type() == t {
			values = append(values, p.Value())
		}
	}
	return values
}

// describeSent puts each packet in words. It mentions an address, a tag, a flag
// or a window only where that is not the usual one.
func (s *script) describeSent() (packets []string) {
	for _, d := range s.sent {
		var envelope, chunks []string
		note := func(unusual bool, words ...string) {
			if unusual {
				envelope = append(envelope, words...)
			}
		}
		pkt := codec.Packet(d.Data)
		note(d.Local != facing(d.Remote), "from", addrNames[d.Local])
		note(d.Remote != peerA, "to", addrNames[d.Remote])
		note(pkt.SrcPort() != s.dst || pkt.DstPort() != s.src, fmt.Sprintf("ports %d>%d", pkt.SrcPort(), pkt.DstPort()))
		note(pkt.Tag() != peerTag, fmt.Sprintf("tag %x", pkt.Tag()))
		note(d.UDPPort != 0, fmt.Sprint("udp ", d.UDPPort))
		note(d.FragmentAt != 0, fmt.Sprint("fragments ", d.FragmentAt))
		note(d.Adler32, "adler32")
		for c, rest := pkt.Chunks().Next(); c != nil; c, rest = rest.Next() {
			chunks = append(chunks, s.describeChunk(c, len(d.Data)))
		}
		packets = append(packets, iff(envelope != nil, strings.Join(envelope, " ")+": ")+strings.Join(chunks, " + "))
	}
	return packets
}

var chunkNames = map[codec.ChunkType]string{
	codec.TypeData: "DATA", codec.TypeInit: "INIT", codec.TypeInitAck: "INIT-ACK", codec.TypeSack: "SACK",
	codec.TypeHeartbeat: "HEARTBEAT", codec.TypeHeartbeatAck: "HEARTBEAT-ACK", codec.TypeAbort: "ABORT",
	codec.TypeShutdown: "SHUTDOWN", codec.TypeShutdownAck: "SHUTDOWN-ACK", codec.TypeError: "ERROR",
	codec.TypeCookieEcho: "COOKIE-ECHO", codec.TypeCookieAck: "COOKIE-ACK",
	codec.TypeShutdownComplete: "SHUTDOWN-COMPLETE", codec.TypePad: "PAD",
}

func (s *script) describeChunk(c codec.Chunk, packetLen int) string {
	text := chunkNames[c.Type()]
	switch c.Type() {
	case codec.TypeData:
		f := c.Flags()
		return fmt.Sprint(text, " ", codec.Data(c).TSN(), [...]string{" middle", " last", " first", ""}[f&wholeMessage],
			iff(f&codec.FlagUnordered != 0, " U"), iff(f&codec.FlagImmediate != 0, " I"), iff(f > 0xf, " reserved"))
	case codec.TypeSack:
		sack := codec.Sack(c)
		cum := sack.CumTSNAck()
		text += fmt.Sprint(" ", cum)
		for i := range sack.Gaps() {
			start, end := sack.Gap(i)
			text += fmt.Sprintf(" %d-%d", cum+codec.TSN(start), cum+codec.TSN(end))
		}
		for i := range sack.Duplicates() {
			text += fmt.Sprint(" dup ", sack.Duplicate(i))
		}
		text += iff(int(sack.Window()) != s.params.ReceiveWindow, fmt.Sprint(" window ", sack.Window()))
	case codec.TypeShutdown:
		cum, _ := c.Shutdown()
		text += fmt.Sprint(" ", cum)
	case codec.TypePad:
		text += fmt.Sprint(" to ", packetLen)
	case codec.TypeAbort, codec.TypeError:
		for cause, rest := c.Causes().Next(); cause != nil; cause, rest = rest.Next() {
			text += describeCause(cause.Code(), cause.Value())
		}
	}
	return text + iff(c.Flags() == codec.FlagReflected, " T") + iff(c.Flags() > 1, " reserved")
}

func describeCause(c codec.CauseCode, value []byte) string {
	if c == codec.CauseUserAbort || c == codec.CauseProtocolViolation {
		return fmt.Sprintf(" cause %d%s", c, iff(len(value) > 0, " "+brief(value)))
	}
	return fmt.Sprintf(" cause %d%s", c, iff(len(value) > 0, fmt.Sprintf(" %x", value)))
}

func brief(b []byte) string {
	if len(b) > 40 {
		return fmt.Sprint(len(b), " bytes")
	}
	return string(b)
}

func iff(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

// dataPackets describes one packet for each TSN of a range.
func dataPackets(first, last int) (packets []string) {
	for tsn := first; tsn <= last; tsn++ {
		packets = append(packets, fmt.Sprint("DATA ", tsn))
	}
	return packets
}
