package m3ua

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// keyPath leads from the top of a Config to one of its keys.
type keyPath []string

func (p keyPath) key(name string) keyPath { return append(slices.Clip(p), name) }
func (p keyPath) index(i int) keyPath     { return p.key(strconv.Itoa(i)) }

func (p keyPath) errorf(format string, args ...any) error {
	return &configError{p, fmt.Sprintf(format, args...)}
}

// configError is a fault in a Config.
type configError struct {
	path    keyPath
	problem string
}

func (e *configError) Error() string { return strings.Join(e.path, ".") + ": " + e.problem }

// KeyPath leads to the faulty key. List indices count from 0.
func (e *configError) KeyPath() []string { return e.path }

// Problem is the cause and the cure, without the path.
func (e *configError) Problem() string { return e.problem }
