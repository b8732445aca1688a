package wire

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"
)

func unhex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// layouts are messages laid out by the figures of RFC 4666 §3.
var layouts = []struct {
	hex   string
	built Builder
	want  Message
}{
	{
		"01000101 00000034 02000008 00000006 00060008 00000009 02100013 00000001 00000002 05020107 61626300 00130008 0000000b",
		new(NewHead(Some(6), Some(9))).Put(bytes.Repeat([]byte{0xff}, 99), 1, 2, Label(5, 2, 1, 7), []byte("abc")).Words(TagCorrelation, 11),
		Message{
			Kind: DATA, Appearance: Some(6), Contexts: []uint32{9}, Correlation: Some(11),
			ProtocolData: []byte{0, 0, 0, 1, 0, 0, 0, 2, 5, 2, 1, 7, 'a', 'b', 'c'},
		},
	},
	{
		"01000204 00000024 0012000c 030010b8 00000005 02060008 00000007 02050008 00000002",
		New(SCON).Words(TagAffected, 3<<24|4280, 5).Words(TagConcerned, 7).Words(TagCongestion, 2),
		Message{Kind: SCON, Affected: []uint32{3<<24 | 4280, 5}, Concerned: Some(7), Congestion: Some(2)},
	},
	{
		"01000303 00000010 00090005 78000000",
		New(BEAT).Bytes(TagBeat, []byte("x")),
		Message{Kind: BEAT, Beat: []byte("x")},
	},
	{
		"01000901 00000044 0207003c 020a0008 00000001 000b0008 00000002 020b0008 00000009 02000008 00000006 020c0006 03050000 020e0008 00000004 020b0008 0000000a",
		New(RegReq).Key(Key{ID: 1, Mode: Some(2), Appearance: Some(6), Groups: []Group{{9, []byte{3, 5}, []uint32{4}}, {DPC: 10}}}),
		Message{Kind: RegReq, Keys: []Key{{ID: 1, Mode: Some(2), Appearance: Some(6), Groups: []Group{{9, []byte{3, 5}, []uint32{4}}, {DPC: 10}}}}},
	},
	{
		"01000902 00000024 0208001c 020a0008 00000001 02120008 0000000c 00060008 00000009",
		New(RegRsp).Result(Result{1, 12, 9}),
		Message{Kind: RegRsp, Results: []Result{{1, 12, 9}}},
	},
	{
		"01000904 0000001c 02090014 00060008 00000009 02130008 00000005",
		New(DeregRsp).Result(Result{Context: 9, Status: 5}),
		Message{Kind: DeregRsp, Results: []Result{{0, 5, 9}}},
	},
}

func TestLayouts(t *testing.T) {
	for _, c := range layouts {
		if c.want.Raw = unhex(t, c.hex); !bytes.Equal(c.built, c.want.Raw) {
			t.Errorf("%v is built as %x", c.want.Kind, []byte(c.built))
		}
		if got, code := Parse(c.want.Raw); code != OK || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%v is read as %+v, %v", c.want.Kind, got, code)
		}
	}
}

var oddities = map[string]Code{
	"01ff0301 00000008":                                     OK, // the reserved byte
	"01000303 0000000d 00090005 78":                         OK, // no final padding
	"01000303 0000000d 00090005 78000000":                   OK, // padding that the length leaves out
	"01000301 00000010 00040007 68657900":                   OK, // INFO String
	"01000301 00000010 7fff0008 00000000":                   OK, // a parameter of a later version
	"01000000 00000014 000c0008 00000001 00070004":          OK, // an empty diagnostic
	"01000401 00000018 00060008 00000001 000b0008 00000001": OK, // any order
	"01000301 00000004":                                     ProtocolError,
	"01000301 ffffffff":                                     ProtocolError,
	"01000301 00000008 00000000":                            ProtocolError,
	"01000301 0000000c 00110000":                            FieldError,
	"01000301 00000018 00110008 00000001 00110008 00000001": UnexpectedParameter,
	"01000101 00000014 0210000c 00000001 00000002":          FieldError,
	"01000901 00000014 0207000c 020b0008 00000009":          MissingParameter,
}

func TestOddities(t *testing.T) {
	for text, want := range oddities {
		if _, got := Parse(unhex(t, text)); got != want {
			t.Errorf("%s: %v, want %v", text, got, want)
		}
	}
}

func TestAnUnknownParameterInAKeyRefusesThatKey(t *testing.T) {
	m, code := Parse(unhex(t, "01000901 00000024 0207001c 020a0008 00000001 020b0008 00000009 020f0008 00000000"))
	if code != OK || m.Keys[0].Fault != RegUnsupportedField {
		t.Errorf("%+v, %v", m, code)
	}
}

// FuzzParse holds the relay's view of DATA to the full parser.
func FuzzParse(f *testing.F) {
	for _, c := range layouts {
		f.Add([]byte(c.built))
	}
	for text := range oddities {
		f.Add(unhex(f, text))
	}
	f.Add([]byte(new(NewHead(Optional{}, Some(9))).Put(make([]byte, 99), 1, 2, 3, []byte("abcde"))))
	f.Fuzz(func(t *testing.T, b []byte) {
		var d Data
		m, code := Parse(b)
		ok := d.Parse(b)
		if ok != (code == OK && m.Kind == DATA) {
			t.Fatalf("the view says %t, and the parser %v %v", ok, m.Kind, code)
		}
		if !ok {
			return
		}
		if !bytes.Equal(d.Protocol, m.ProtocolData) || d.Appearance != m.Appearance ||
			d.Context.Set != (m.Contexts != nil) || d.Context.Set && d.Context.Value != m.Contexts[0] {
			t.Fatalf("the view has %+v, and the parser %+v", d, m)
		}
		head, p := NewHead(d.Appearance, d.Context), d.Protocol
		var again Data
		if !again.Parse(head.Put(make([]byte, len(p.Payload())+DataOverhead), p.OPC(), p.DPC(), Label(p.Rest()), p.Payload())) || !reflect.DeepEqual(again, d) {
			t.Fatalf("%+v is rebuilt as %+v", d, again)
		}
	})
}
