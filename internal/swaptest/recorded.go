package swaptest

import (
	"strconv"
	"strings"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/discard"
)

// Recorded stands for an earlier release of a handler, with one association.
type Recorded struct {
	discard.Handler
	// State is what it saves, with the association's number in place of "ID".
	State string
	id    handler.ID
}

// Open implements [handler.Handler].
func (r *Recorded) Open(c handler.Context, a handler.Association) handler.Session {
	r.id = a.ID()
	return r.Handler.Open(c, a)
}

// Save implements [handler.Portable].
func (r *Recorded) Save() ([]byte, error) {
	return []byte(strings.ReplaceAll(r.State, "ID", strconv.FormatUint(uint64(r.id), 10))), nil
}
