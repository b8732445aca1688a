package isup

import (
	"encoding/hex"
	"testing"
)

var samples = map[string]Message{
	"2301010020010a0002070584102143050a040413214300": {CIC: 0x123, Type: IAM, Called: "12345", Calling: "1234"},
	"0100010020010a00020003041021":                   {CIC: 1, Type: IAM, Called: "12"},
	"ff0f06161400":                                   {CIC: MaxCIC, Type: ACM},
	"01000900":                                       {CIC: 1, Type: ANM},
	"01000c0200028090":                               {CIC: 1, Type: REL, Cause: NormalClearing},
	"01001000":                                       {CIC: 1, Type: RLC},
}

func TestEncoding(t *testing.T) {
	for want, m := range samples {
		b := m.Append(nil)
		if got := hex.EncodeToString(b); got != want {
			t.Errorf("%v is %s, want %s", m.Type, got, want)
		}
		if got, err := Parse(b); err != nil || got != m {
			t.Errorf("Parse(%x) = %+v, %v, want %+v", b, got, err, m)
		}
		for n := range b {
			if _, err := Parse(b[:n]); err == nil {
				t.Errorf("%v cut to %d bytes was accepted", m.Type, n)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, m := range samples {
		f.Add(m.Append(nil))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Parse(b)
		if err != nil {
			return
		}
		if again, err := Parse(m.Append(nil)); err != nil || again.CIC != m.CIC || again.Cause != m.Cause {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
