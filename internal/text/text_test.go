package text

import (
	"encoding/json"
	"testing"

	"pgregory.net/rapid"
)

func TestEscape(t *testing.T) {
	for in, want := range map[string]string{
		"plain é 信": "plain é 信", "\x1b[2Ja\nb\t": `\u001b[2Ja\u000ab\u0009`, "\u009b\u202e\x7f": `\u009b\u202e\u007f`,
		"\xff": `\ufffd`, "\U000e0001": `\udb40\udc01`,
	} {
		if got := Escape(in); got != want {
			t.Errorf("Escape(%q) = %s, want %s", in, got, want)
		}
	}
	if got := EscapeLines("a\r\nb"); got != "a\\u000d\nb" {
		t.Errorf("EscapeLines = %q", got)
	}
}

func TestEscapeKeepsTheMeaningOfJSON(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		in, out := rapid.String().Draw(t, "in"), ""
		line, _ := json.Marshal(in)
		if err := json.Unmarshal([]byte(Escape(string(line))), &out); err != nil || out != in {
			t.Fatalf("%q came back as %q, %v", in, out, err)
		}
	})
}

func TestSuggest(t *testing.T) {
	known := []string{"io", "rto-min", "rto-max", "addresses"}
	for word, want := range map[string]string{
		"rto_mni": `did you mean "rto-min"?`, "RTO-Max": `did you mean "rto-max"?`, "addr": `did you mean "addresses"?`,
		"zz": "use io, rto-min, rto-max or addresses", "": "use io, rto-min, rto-max or addresses",
	} {
		if got := Suggest(word, known); got != want {
			t.Errorf("Suggest(%q) = %s, want %s", word, got, want)
		}
	}
}
