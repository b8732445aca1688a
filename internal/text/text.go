// Package text makes untrusted bytes safe to show, and finds the word that a
// user probably meant.
package text

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Escape replaces whatever a terminal would act on, rather than show, with a
// \u escape. Applied to compact JSON, it leaves the meaning as it was.
func Escape(s string) string {
	if utf8.ValidString(s) && strings.IndexFunc(s, hidden) < 0 {
		return s
	}
	var b strings.Builder
	for _, r := range s {
		if !hidden(r) && r != utf8.RuneError {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}

// EscapeLines is Escape for text that is meant to have several lines.
func EscapeLines(s string) string {
	lines := strings.Split(s, "\n")
	for i := range lines {
		lines[i] = Escape(lines[i])
	}
	return strings.Join(lines, "\n")
}

func hidden(r rune) bool { return !unicode.IsPrint(r) }

// Nearest returns the known word that the user probably meant, if there is one.
func Nearest(word string, known []string) (best string, ok bool) {
	const longest = 64 // bounds the quadratic comparison
	fold := func(s string) string { return strings.ReplaceAll(strings.ToLower(strings.TrimLeft(s, "-")), "-", "_") }
	word = fold(word[:min(len(word), longest)])
	least := max(2, len(word)/3) + 1
	for _, candidate := range known {
		k := fold(candidate)
		d := distance(word, k)
		if len(word) >= 3 && strings.HasPrefix(k, word) {
			d = min(d, 2)
		}
		if d < least && d < len(k) && d < len(word) {
			best, least, ok = candidate, d, true
		}
	}
	return best, ok
}

// Suggest returns the cure for a word that is not among the known ones: the
// nearest of them if one is near, and else the list.
func Suggest(word string, known []string) string {
	if best, ok := Nearest(word, known); ok {
		return fmt.Sprintf("did you mean %q?", best)
	}
	if len(known) == 0 {
		return "there are none"
	}
	return "use " + Or(known)
}

// Or lists alternatives as "a, b or c".
func Or(words []string) string {
	if len(words) < 2 {
		return strings.Join(words, "")
	}
	last := len(words) - 1
	return strings.Join(words[:last], ", ") + " or " + words[last]
}

// distance is Levenshtein's.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
