package yamlfile

import (
	"bytes"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// wideEncoding recognizes UTF-32 and UTF-16 by their byte-order mark or, as
// YAML 1.2 §5.2 prescribes, by the zero bytes around a first ASCII character.
func wideEncoding(data []byte) encoding.Encoding {
	has := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 2:
		return nil
	case has("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case has("\xff\xfe\x00\x00"), bytes.HasPrefix(data[1:], []byte{0, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case has("\xfe\xff"), data[0] == 0:
		return utf.UTF16(utf.BigEndian, utf.UseBOM)
	case has("\xff\xfe"), data[1] == 0:
		return utf.UTF16(utf.LittleEndian, utf.UseBOM)
	}
	return nil
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "")

// lead matches what comes before a line's value: dashes and a plain key.
var lead = regexp.MustCompile(`^ *(-\p{Zs}+)*([\w-]+\p{Zs}*:\p{Zs}+)?`)

// plainSeparators replaces the no-break spaces that a web page or a word
// processor puts after a dash or around a key's colon.
func plainSeparators(line string) string {
	if utf8.RuneCountInString(line) == len(line) {
		return line
	}
	return lead.ReplaceAllStringFunc(line, func(s string) string {
		return strings.Map(func(r rune) rune {
			if unicode.Is(unicode.Zs, r) {
				return ' '
			}
			return r
		}, s)
	})
}

// normalize returns the file as UTF-8 with LF line ends. Bytes of a legacy code
// page are let through in comments, where they change nothing; elsewhere they
// stand out as U+FFFD, which tree refuses.
func normalize(data []byte) (string, *Error) {
	if enc := wideEncoding(data); enc != nil {
		var err error
		if data, err = enc.NewDecoder().Bytes(data); err != nil {
			return "", &Error{Line: 1, Problem: "the encoding is not recognized (save the file as UTF-8)"}
		}
	}
	s := lineEnds.Replace(strings.ToValidUTF8(string(data), string(utf8.RuneError)))
	lines := strings.Split(strings.TrimSuffix(s, "\x1a"), "\n") // DOS editors end a file with Ctrl-Z
	for i, line := range lines {
		if strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' }) {
			return "", &Error{Line: i + 1, Problem: "control character (save the file as plain text in UTF-8)"}
		}
		content := strings.TrimLeftFunc(line, unicode.IsSpace)
		indent := line[:len(line)-len(content)]
		switch {
		case content == "":
			lines[i] = ""
		case strings.HasPrefix(line, "```"):
			return "", &Error{Line: i + 1, Problem: "a Markdown fence (remove the lines that start with ```)"}
		case strings.Trim(indent, " ") == "":
			lines[i] = plainSeparators(line)
		case content[0] == '#':
			lines[i] = content
		default:
			return "", &Error{Line: i + 1, Problem: "indented with a tab or a no-break space (indent with plain spaces)"}
		}
	}
	return strings.Join(lines, "\n") + "\n", nil
}
