package codec_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/core/codec"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

const header = "0b59 0b5a 01020304 00000000"

// describe reads every field of every chunk through the views.
func describe(cs codec.Chunks) string {
	var parts []string
	for c, rest := cs.Next(); c != nil; c, rest = rest.Next() {
		parts, cs = append(parts, fmt.Sprintf("%d/%d%s", c.Type(), c.Flags(), describeChunk(c))), rest
	}
	if len(cs) > 0 {
		parts = append(parts, "bad length")
	}
	return strings.Join(parts, "; ")
}

// field formats what a view read, or says that it refused.
func field[T any](v T, ok bool) string {
	if !ok {
		return " short"
	}
	return fmt.Sprint(" ", v)
}

func describeChunk(c codec.Chunk) (text string) {
	switch c.Type() {
	case codec.TypeData:
		if d, ok := c.Data(); ok {
			return fmt.Sprintf(" flags %d tsn %d stream %d ssn %d ppid %d %q", d.Flags(), d.TSN(), d.Stream(), d.SSN(), d.PPID(), d.Payload())
		}
		return " short"
	case codec.TypeInit, codec.TypeInitAck:
		f, params, ok := c.Init()
		return field(f, ok) + describeParams(params)
	case codec.TypeSack:
		s, ok := c.Sack()
		if !ok {
			return " short"
		}
		text = fmt.Sprintf(" cum %d window %d", s.CumTSNAck(), s.Window())
		for i := range s.Gaps() {
			start, end := s.Gap(i)
			text += fmt.Sprintf(" gap %d-%d", start, end)
		}
		for i := range s.Duplicates() {
			text += fmt.Sprint(" dup ", s.Duplicate(i))
		}
		return text
	case codec.TypeHeartbeat, codec.TypeHeartbeatAck:
		return field(c.HeartbeatInfo())
	case codec.TypeShutdown:
		return field(c.Shutdown())
	case codec.TypeAbort, codec.TypeError:
		for cause, rest := c.Causes().Next(); cause != nil; cause, rest = rest.Next() {
			text += fmt.Sprintf(" (%d%s)", cause.Code(), describeCause(cause))
		}
		return text
	}
	return fmt.Sprintf(" %q", c.Value())
}

func describeParams(ps codec.Params) (text string) {
	for p, rest := ps.Next(); p != nil; p, rest = rest.Next() {
		value := fmt.Sprintf(" %q", p.Value())
		switch p.Type() {
		case codec.ParamIPv4, codec.ParamIPv6:
			value = field(p.Addr())
		case codec.ParamCookiePreservative:
			value = field(p.CookieIncrement())
		case codec.ParamAddressTypes:
			v4, v6 := p.AddressTypes()
			value = fmt.Sprintf(" v4 %t v6 %t", v4, v6)
		}
		text, ps = text+fmt.Sprintf(" (%d%s)", p.Type(), value), rest
	}
	if len(ps) > 0 {
		text += " bad length"
	}
	return text
}

func describeCause(c codec.Cause) (text string) {
	switch c.Code() {
	case codec.CauseInvalidStream:
		return field(c.Stream())
	case codec.CauseMissingParam:
		for i := 0; ; i++ {
			t, ok := c.Missing(i)
			if !ok {
				return text
			}
			text += field(t, ok)
		}
	case codec.CauseStaleCookie:
		return field(c.Staleness())
	case codec.CauseNoUserData:
		return field(c.TSN())
	case codec.CauseUnresolvableAddress, codec.CauseUnrecognizedParams, codec.CauseRestartWithNewAddresses:
		return describeParams(c.Value())
	case codec.CauseUnrecognizedChunk:
		return " " + describe(c.Value())
	}
	return fmt.Sprintf(" %q", c.Value())
}

type wireCase struct {
	name  string
	build func(*codec.Builder) bool
	wire  string // laid out as in RFC 9260 §3
	read  string
}

func chunk(t codec.ChunkType, f codec.Flags, value string) func(*codec.Builder) bool {
	v := []byte(value)
	return func(b *codec.Builder) bool { return b.Chunk(t, f, v) }
}

func cause(code codec.CauseCode, value string) func(*codec.Builder) bool {
	v := unhex(value)
	return func(b *codec.Builder) bool { return b.Chunk(codec.TypeError, 0, nil) && b.Cause(code, v) }
}

func heartbeat(t codec.ChunkType) func(*codec.Builder) bool {
	return func(b *codec.Builder) bool {
		return b.Chunk(t, 0, nil) && b.Param(codec.ParamHeartbeatInfo, []byte{7, 8})
	}
}

var (
	initFields = codec.InitFields{Tag: 1, Window: 2, OutStreams: 3, InStreams: 4, TSN: 5}
	addr4      = netip.MustParseAddr("192.0.2.1")
	mapped     = netip.MustParseAddr("::ffff:192.0.2.2")
	addr6      = netip.MustParseAddr("2001:db8::1")
)

var wireCases = []wireCase{
	{"DATA", func(b *codec.Builder) bool { return b.Data(codec.FlagBegin|codec.FlagEnd, 1, 2, 3, 4, []byte("hello")) },
		"00 03 0015 00000001 0002 0003 00000004 68656c6c6f 000000", `0/3 flags 3 tsn 1 stream 2 ssn 3 ppid 4 "hello"`},
	{"DATA at the limits", func(b *codec.Builder) bool {
		return b.Data(codec.FlagUnordered|codec.FlagImmediate, 1<<32-1, 65535, 65534, 1<<32-2, []byte("four"))
	}, "00 0c 0014 ffffffff ffff fffe fffffffe 666f7572", `0/12 flags 12 tsn 4294967295 stream 65535 ssn 65534 ppid 4294967294 "four"`},
	{"INIT", func(b *codec.Builder) bool {
		return b.Init(codec.TypeInit, initFields) && b.Addr(addr4) && b.Addr(mapped) && b.Addr(addr6) &&
			b.Param(codec.ParamCookiePreservative, []byte{0, 0, 1, 0}) && b.Param(codec.ParamHostName, []byte("sg\x00")) &&
			b.Param(codec.ParamAddressTypes, []byte{0, 6})
	}, "01 00 004e 00000001 00000002 0003 0004 00000005 0005 0008 c0000201 0005 0008 c0000202" +
		"0006 0014 20010db8000000000000000000000001 0009 0008 00000100 000b 0007 73670000 000c 0006 0006 0000",
		`1/0 {1 2 3 4 5} (5 192.0.2.1) (5 192.0.2.2) (6 2001:db8::1) (9 256) (11 "sg\x00") (12 v4 false v6 true)`},
	{"INIT ACK", func(b *codec.Builder) bool {
		return b.Init(codec.TypeInitAck, initFields) && b.Param(codec.ParamUnrecognized, []byte{0xc0, 0, 0, 4}) &&
			b.Param(codec.ParamStateCookie, []byte("c"))
	}, "02 00 0021 00000001 00000002 0003 0004 00000005 0008 0008 c0000004 0007 0005 63000000", `2/0 {1 2 3 4 5} (8 "\xc0\x00\x00\x04") (7 "c")`},
	{"SACK across the TSN wrap", func(b *codec.Builder) bool {
		return b.Sack(1<<32-2, 4660, []codec.Gap{{First: 0, Last: 1}, {First: 3, Last: 3}}, []codec.TSN{19})
	}, "03 00 001c fffffffe 00001234 0002 0001 0002 0003 0005 0005 00000013", "3/0 cum 4294967294 window 4660 gap 2-3 gap 5-5 dup 19"},
	{"HEARTBEAT", heartbeat(codec.TypeHeartbeat), "04 00 000a 0001 0006 0708 0000", "4/0 [7 8]"},
	{"HEARTBEAT ACK", heartbeat(codec.TypeHeartbeatAck), "05 00 000a 0001 0006 0708 0000", "5/0 [7 8]"},
	{"ABORT with two causes", func(b *codec.Builder) bool {
		return b.Chunk(codec.TypeAbort, codec.FlagReflected, nil) && b.Cause(codec.CauseUserAbort, []byte("a")) &&
			b.Cause(codec.CauseProtocolViolation, []byte("bc"))
	}, "06 01 0012 000c 0005 61000000 000d 0006 6263 0000", `6/1 (12 "a") (13 "bc")`},
	{"SHUTDOWN", func(b *codec.Builder) bool { return b.Shutdown(258) }, "07 00 0008 00000102", "7/0 258"},
	{"SHUTDOWN ACK", chunk(codec.TypeShutdownAck, 0, ""), "08 00 0004", `8/0 ""`},
	{"COOKIE ECHO, then DATA", func(b *codec.Builder) bool {
		return b.Chunk(codec.TypeCookieEcho, 0, []byte("c")) && b.Data(0, 1, 0, 0, 0, []byte("d"))
	}, "0a 00 0005 63000000 00 00 0011 00000001 0000 0000 00000000 64000000", `10/0 "c"; 0/0 flags 0 tsn 1 stream 0 ssn 0 ppid 0 "d"`},
	{"COOKIE ACK", chunk(codec.TypeCookieAck, 0, ""), "0b 00 0004", `11/0 ""`},
	{"SHUTDOWN COMPLETE", chunk(codec.TypeShutdownComplete, codec.FlagReflected, ""), "0e 01 0004", `14/1 ""`},
	{"PAD", func(b *codec.Builder) bool { return b.Padding(26) }, "84 00 000c 00000000 00000000", `132/0 "\x00\x00\x00\x00\x00\x00\x00\x00"`},

	{"Invalid Stream Identifier", cause(codec.CauseInvalidStream, "0102 0000"), "09 00 000c 0001 0008 0102 0000", "9/0 (1 258)"},
	{"Missing Mandatory Parameter", cause(codec.CauseMissingParam, "00000003 0007 0005 0006"),
		"09 00 0012 0002 000e 00000003 0007 0005 0006 0000", "9/0 (2 7 5 6)"},
	{"Stale Cookie", cause(codec.CauseStaleCookie, "000f4240"), "09 00 000c 0003 0008 000f4240", "9/0 (3 1000000)"},
	{"Out of Resource", cause(codec.CauseOutOfResource, ""), "09 00 0008 0004 0004", `9/0 (4 "")`},
	{"Unresolvable Address", cause(codec.CauseUnresolvableAddress, "000b 0006 6100"),
		"09 00 000e 0005 000a 000b 0006 6100 0000", `9/0 (5 (11 "a\x00"))`},
	{"Unrecognized Chunk Type", cause(codec.CauseUnrecognizedChunk, "7f 02 0004"), "09 00 000c 0006 0008 7f020004", `9/0 (6 127/2 "")`},
	{"Invalid Mandatory Parameter", cause(codec.CauseInvalidParam, ""), "09 00 0008 0007 0004", `9/0 (7 "")`},
	{"Unrecognized Parameters", cause(codec.CauseUnrecognizedParams, "c000 0004"), "09 00 000c 0008 0008 c0000004", `9/0 (8 (49152 ""))`},
	{"No User Data", cause(codec.CauseNoUserData, "00000101"), "09 00 000c 0009 0008 00000101", "9/0 (9 257)"},
	{"Cookie Received While Shutting Down", cause(codec.CauseCookieWhileShuttingDown, ""), "09 00 0008 000a 0004", `9/0 (10 "")`},
	{"Restart with New Addresses", cause(codec.CauseRestartWithNewAddresses, "0005 0008 c0000201"),
		"09 00 0010 000b 000c 0005 0008 c0000201", "9/0 (11 (5 192.0.2.1))"},
}

func dirty(n int) []byte { return bytes.Repeat([]byte{0xee}, n) }

func TestBuildAndRead(t *testing.T) {
	for _, c := range wireCases {
		t.Run(c.name, func(t *testing.T) {
			var b codec.Builder
			want := unhex(header + c.wire)
			if !b.Reset(dirty(len(want)), 2905, 2906, 0x01020304) || !b.Empty() || !c.build(&b) || b.Empty() || b.Room() != 0 {
				t.Fatalf("does not fill %d bytes exactly: %x", len(want), b.Bytes())
			}
			if !bytes.Equal(b.Bytes(), want) {
				t.Errorf("built\n%x, want\n%x", b.Bytes(), want)
			}
			p, ok := codec.ParsePacket(want)
			if !ok || p.SrcPort() != 2905 || p.DstPort() != 2906 || p.Tag() != 0x01020304 {
				t.Fatalf("header of %x misread", want)
			}
			if got := describe(p.Chunks()); got != c.read {
				t.Errorf("read\n%s, want\n%s", got, c.read)
			}
		})
	}
}

func TestFinalPaddingEitherWay(t *testing.T) {
	const fixed = "00000001 00000002 0003 0004 00000005"
	for name, wire := range map[string]string{
		"sent, not counted": "02 00 0019" + fixed + "0007 0005 63 000000",
		"sent and counted":  "02 00 001c" + fixed + "0007 0005 63 000000",
		"not sent":          "02 00 0019" + fixed + "0007 0005 63",
		"sent in part":      "02 00 0019" + fixed + "0007 0005 63 00",
		"not zero":          "02 00 001c" + fixed + "0007 0005 63 ffffff",
	} {
		if got, want := describe(unhex(wire)), `2/0 {1 2 3 4 5} (7 "c")`; got != want {
			t.Errorf("%s: read %s, want %s", name, got, want)
		}
	}
}

func TestMalformed(t *testing.T) {
	const fixed = "00000001 00000002 0003 0004 00000005"
	for wire, want := range map[string]string{
		"0b 00 00":                              "bad length",
		"0b 00 0000":                            "bad length",
		"0b 00 0003":                            "bad length",
		"0b 00 0004 0a 00 0005":                 `11/0 ""; bad length`,
		"00 00 000f 00000001 0002 0003 000000":  "0/0 short",
		"00 f0 0010 00000001 00020003 00000004": `0/240 flags 0 tsn 1 stream 2 ssn 3 ppid 4 ""`,
		"01 00 0013" + fixed:                    "1/0 short",
		"01 00 0018" + fixed + "0005 0008":      "1/0 {1 2 3 4 5} bad length",
		"01 00 0018" + fixed + "0005 0000":      "1/0 {1 2 3 4 5} bad length",
		"01 00 0028" + fixed + "0005 0004 0006 0008 c0000201 0009 0007 00000000": "1/0 {1 2 3 4 5} (5 short) (6 short) (9 short)",
		"01 00 001b" + fixed + "000c 0007 0005 00":                               "1/0 {1 2 3 4 5} (12 v4 true v6 false)",
		"03 00 000c 00000001 00000002":                                           "3/0 short",
		"03 00 0014 00000001 00000002 0001 0001 00020002":                        "3/0 short",
		"04 00 0004":           "4/0 short",
		"04 00 0008 0002 0004": "4/0 short",
		"07 00 0007 000000":    "7/0 short",
		"09 00 0014 0001 0004 0002 0004 0003 0004 0009 0004": "9/0 (1 short) (2) (3 short) (9 short)",
		"09 00 000e 0002 000a ffffffff 0007":                 "9/0 (2 7)",
		"09 00 0010 0002 000c 00000001 0007 0005":            "9/0 (2 7)",
	} {
		if got := describe(unhex(wire)); got != want {
			t.Errorf("%s: read %s, want %s", wire, got, want)
		}
	}
	if _, ok := codec.ParsePacket(make([]byte, codec.HeaderLen-1)); ok {
		t.Error("11 bytes passed for a packet")
	}
}

func TestUnknownTypeActions(t *testing.T) {
	for bits, want := range [][2]bool{{false, false}, {false, true}, {true, false}, {true, true}} {
		for _, a := range []codec.Action{codec.ChunkType(bits<<6 | 0x3f).Action(), codec.ParamType(bits<<14 | 0x3fff).Action()} {
			if got := [2]bool{a.Skip(), a.Report()}; got != want {
				t.Errorf("high bits %02b: skip and report are %v, want %v", bits, got, want)
			}
		}
	}
}

func TestSerialArithmetic(t *testing.T) {
	for _, from := range []uint32{0, 1<<15 - 1, 1<<31 - 1, 1<<32 - 1} {
		for _, ahead := range []codec.TSN{1, 1<<31 - 1} {
			a, b := codec.TSN(from), codec.TSN(from)+ahead
			if !a.Before(b) || !b.After(a) || b.Before(a) || a.After(b) || a.Before(a) || a.After(a) {
				t.Errorf("TSN %d is not before %d", a, b)
			}
		}
		for _, ahead := range []codec.SSN{1, 1<<15 - 1} {
			a, b := codec.SSN(from), codec.SSN(from)+ahead
			if !a.Before(b) || b.Before(a) || a.Before(a) {
				t.Errorf("SSN %d is not before %d", a, b)
			}
		}
	}
}
