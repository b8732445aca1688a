// Package yamlfile reads a YAML file strictly, as people save it, into Go
// values, and places every error at its line and key.
//
// The type of the destination decides what a scalar means, never YAML's own
// guess: 010 is ten, and "no" is a string wherever a string is wanted.
package yamlfile

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/linkset-gw/linkset/internal/text"
)

// Error is a fault in a file.
type Error struct {
	File string
	// Line is zero when the fault has no place.
	Line int
	// Path holds the keys, and the list indexes in decimal, down to the fault.
	Path    []string
	Problem string
}

func (e *Error) Error() string {
	var parts []string
	if e.Line > 0 {
		parts = append(parts, fmt.Sprintf("%s:%d", e.File, e.Line))
	} else if e.File != "" {
		parts = append(parts, e.File)
	}
	if len(e.Path) > 0 {
		parts = append(parts, FormatPath(e.Path))
	}
	return text.Escape(strings.Join(append(parts, e.Problem), ": "))
}

// FormatPath writes a path as peers[2].port.
func FormatPath(path []string) string {
	var b strings.Builder
	for i, key := range path {
		if _, err := strconv.Atoi(key); err == nil {
			key = "[" + key + "]"
		} else if i > 0 {
			b.WriteByte('.')
		}
		b.WriteString(key)
	}
	return b.String()
}

// File is a parsed file. The zero value is an empty one without a name.
type File struct {
	name string
	root *node
}

// Parse reads a file whose top level is a mapping. The name is for errors.
func Parse(name string, data []byte) (*File, error) {
	source, err := normalize(data)
	f := &File{name: name}
	if err == nil {
		f.root, err = parse(source)
	}
	if err != nil {
		err.File = name
		return nil, err
	}
	return f, nil
}

// Has tells whether the file has the key.
func (f *File) Has(path ...string) bool {
	n, _ := f.find(path)
	return n != nil
}

// find returns the node at path, or nil, and the line of the deepest part of
// the path that the file has.
func (f *File) find(path []string) (n *node, line int) {
	n = f.root
	for _, key := range path {
		var at int
		if n, at = n.child(key); n == nil {
			break
		}
		line = at
	}
	return n, line
}

// Errorf returns an error at the key or, if the file lacks it, at its parent.
func (f *File) Errorf(path []string, format string, args ...any) *Error {
	_, line := f.find(path)
	return &Error{File: f.name, Line: line, Path: path, Problem: fmt.Sprintf(format, args...)}
}

// Place puts an error from validating a section at that section, or at the key
// within it that the error's KeyPath method names.
func (f *File) Place(section string, err error) *Error {
	if placed := new(Error); errors.As(err, &placed) {
		return placed
	}
	var keyed interface{ KeyPath() []string }
	var keys []string
	if errors.As(err, &keyed) {
		keys = keyed.KeyPath()
	}
	// An error that is also shown on its own names its key; once is enough.
	problem := err.Error()
	if bare, ok := keyed.(interface{ Problem() string }); ok {
		problem = bare.Problem()
	}
	for _, key := range []string{section, FormatPath(keys), strings.Join(keys, ".")} {
		problem = strings.TrimPrefix(problem, key+": ")
	}
	return f.Errorf(append([]string{section}, keys...), "%s", problem)
}
