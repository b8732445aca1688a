package yamlfile

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

type rawText struct{ text string }

func (r *rawText) UnmarshalText(b []byte) error { r.text = string(b); return nil }

type timers struct {
	RTOMin time.Duration `yaml:"rto-min"`
	Tries  *int
}

type sample struct {
	Name   string
	Port   uint16
	Delta  int8
	On     bool
	Share  float64
	Codes  []rawText
	Addrs  []netip.Addr
	Nets   []netip.Prefix
	ByPPID map[uint32]string `yaml:"by-ppid"`
	Timers timers
	List   []timers
	Hidden string `yaml:"-"`
}

func read(data string) (s sample, err error) {
	f, err := Parse("f", []byte(data))
	if err == nil {
		err = Decode(f, &s, []string{"section"})
	}
	return s, err
}

const clean = `# Zürich
name: no
port: 02905
delta: -010
on: YES
share: 0.5
codes: [2-23-3, 2.23.3, 2.10, 0x1F, 010, "3-*-*", 3-*-*]
addrs: [192.0.2.010, 2001:db8::1, "::ffff:192.0.2.1"]
nets: 192.0.2.7/24
by_ppid: {3: m3ua, 0x2e: nats}
timers: &t
  rto_min: 100 MS
  tries: 0
list:
  - <<: *t
    tries: 2
section: anything
`

func TestValuesMeanWhatTheirTypeSays(t *testing.T) {
	addr := netip.MustParseAddr
	want := sample{
		Name: "no", Port: 2905, Delta: -10, On: true, Share: 0.5,
		Codes:  []rawText{{"2-23-3"}, {"2.23.3"}, {"2.10"}, {"0x1F"}, {"010"}, {"3-*-*"}, {"3-*-*"}},
		Addrs:  []netip.Addr{addr("192.0.2.10"), addr("2001:db8::1"), addr("192.0.2.1")},
		Nets:   []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")},
		ByPPID: map[uint32]string{3: "m3ua", 46: "nats"},
		Timers: timers{100 * time.Millisecond, new(0)}, List: []timers{{100 * time.Millisecond, new(2)}},
	}
	for name, data := range savedForms(t, clean) {
		if got, err := read(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func savedForms(t *testing.T, s string) map[string]string {
	crlf := strings.ReplaceAll(s, "\n", "\r\n")
	forms := map[string]string{
		"clean": s, "BOM": "\ufeff" + s, "CRLF": crlf, "CR": strings.ReplaceAll(s, "\n", "\r"),
		"no final newline": strings.TrimSpace(s), "trailing blanks": strings.ReplaceAll(s, "\n", " \t\n"),
		"Latin-1 comment": strings.ReplaceAll(s, "ü", "\xfc"),
	}
	for name, enc := range map[string]encoding.Encoding{
		"UTF-16LE": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"bare UTF-16LE": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "bare UTF-16BE": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), "UTF-32BE": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		var err error
		if forms[name], err = enc.NewEncoder().String(crlf); err != nil {
			t.Fatal(err)
		}
	}
	return forms
}

func TestLinesAreTheSameHoweverTheFileIsSaved(t *testing.T) {
	for name, data := range savedForms(t, strings.Replace(clean, "tries: 2", "tires: 2", 1)) {
		const want = `f:16: list[0].tires: unknown key (did you mean "tries"?)`
		if _, err := read(data); fmt.Sprint(err) != want {
			t.Errorf("%s: got %v, want %s", name, err, want)
		}
	}
}

func TestErrors(t *testing.T) {
	laughs := "section:\n  a0: &a0 [x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		laughs += fmt.Sprintf("  a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 7)+"x")
	}
	for _, c := range [][2]string{
		{"\n\ntimers:\n  rto-min: 200", "f:4: timers.rto-min: the duration 200 has no unit (write 200ms or 200s)"},
		{"timers: {rto-min: soon}", `"soon" is not a duration`},
		{"port: 65536", "f:1: port: 65536 is out of range (use 0 to 65535)"},
		{"port: -1", "-1 is out of range"},
		{"port: 0o17", "not a whole number"},
		{"port: 2.905", "not a whole number"},
		{"port:\nname: x", "f:1: port: has no value"},
		{"port: [1]", "wants a single value, not a list"},
		{"on: maybe", "neither true nor false"},
		{"share: .nan", "not a number"},
		{"hidden: x", "unknown key"},
		{"sectoin: x", `did you mean "section"?`},
		{"timers: 5", "(use rto-min or tries)"},
		{"addrs:\n  - 192.0.2.1\n  - 192.0.2.1:2905", `f:3: addrs[1]: "192.0.2.1:2905" is not an IP address`},
		{"nets: 192.0.2.0/33", "is not a network"},
		{"port: 1\n\nport: 2", "f:3: port: already set on line 1"},
		{"by-ppid: {}\nby_ppid: {}", "already set on line 1"},
		{"by-ppid: {3: a, 0x3: b}", "another spelling"},
		{"timers:\n\ttries: 1", "f:2: indented with a tab"},
		{"name: x\nport: [1\non: true", "check the indentation"},
		{"name:x", "a space after each colon"},
		{"name: a\n---\nname: b", "f:3: a second document"},
		{"name: *nowhere", "has no anchor"},
		{"name: !include x", "a tag, which starts with !, has no meaning"},
		{"name: Z\xfcrich", "f:1: a character that is not UTF-8"},
		{"name: a\x1b[2J", "control character"},
		{`"\e[2J": 1`, `\u001b[2J: unknown key`},
		{"name: " + strings.Repeat("[", 1000), "nested too deeply"},
		{laughs, "aliases expand to too many values"},
	} {
		if _, err := read(c[0]); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%.40q: got %v, want %s", c[0], err, c[1])
		}
	}
}

type keyed []string

func (k keyed) Error() string     { return FormatPath(k) + ": is wrong" }
func (k keyed) KeyPath() []string { return k }

func TestPlace(t *testing.T) {
	f, err := Parse("f", []byte("\nm3ua:\n  as:\n    - name: a\n    - name: b\n      dpc: 1\n"))
	if err != nil {
		t.Fatal(err)
	}
	for want, err := range map[string]error{
		"f:6: m3ua.as[1].dpc: is wrong":    keyed{"as", "1", "dpc"},
		"f:4: m3ua.as[0].dpc: is wrong":    keyed{"as", "0", "dpc"},
		"f:6: m3ua.as[1].dpc[0]: is wrong": fmt.Errorf("m3ua: %w", keyed{"as", "1", "dpc", "0"}),
		"f:2: m3ua: plain":                 fmt.Errorf("plain"),
	} {
		if got := f.Place("m3ua", err).Error(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
