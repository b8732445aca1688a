package takeover

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/linkset-gw/linkset/internal/record"
	"github.com/linkset-gw/linkset/internal/shard"
)

// StateVersion rises whenever the state changes, in this file or in the parts that
// the engine and the shards write, so that an older release can refuse it before
// anything pauses. docs/takeover.md has the format.
const StateVersion = 1

const (
	magic      = "LINKSET\x00"
	headerLen  = len(magic) + 4
	trailerLen = 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// state is all that passes while the gateway is paused.
type state struct {
	// link is from backend.Portable.Pause.
	link  []byte
	group shard.State
}

func (s *state) fields(c *record.Coder) {
	s.link = c.Bytes(s.link)
	record.Int(c, &s.group.Clock)
	record.List(c, &s.group.Handlers, func(h *shard.HandlerState) {
		c.String(&h.Name)
		h.State = c.Bytes(h.State)
	})
	record.List(c, &s.group.Shards, func(e *shard.EngineState) {
		e.Engine, e.Sessions = c.Bytes(e.Engine), c.Bytes(e.Sessions)
	})
}

func (s *state) marshal() []byte {
	size := 4096
	for _, e := range s.group.Shards {
		size += len(e.Engine) + len(e.Sessions)
	}
	for _, h := range s.group.Handlers {
		size += len(h.State)
	}
	c := record.Writer(binary.BigEndian.AppendUint32(append(make([]byte, 0, size), magic...), StateVersion))
	s.fields(c)
	return binary.BigEndian.AppendUint32(c.Written(), crc32.Checksum(c.Written(), castagnoli))
}

// unmarshal returns a state that refers to b.
func unmarshal(b []byte) (*state, error) {
	if len(b) < headerLen+trailerLen || !bytes.HasPrefix(b, []byte(magic)) {
		return nil, errors.New("the state is damaged: it does not start as one")
	}
	if err := checkVersion(int(binary.BigEndian.Uint32(b[len(magic):]))); err != nil {
		return nil, err
	}
	body, sum := b[:len(b)-trailerLen], b[len(b)-trailerLen:]
	if crc32.Checksum(body, castagnoli) != binary.BigEndian.Uint32(sum) {
		return nil, errors.New("the state is damaged: its checksum is wrong")
	}
	s, c := new(state), record.Reader(body[headerLen:])
	if s.fields(c); c.End() != nil {
		return nil, fmt.Errorf("the state is damaged: %w", c.Err())
	}
	return s, nil
}

func checkVersion(v int) error {
	if v < 1 || v > StateVersion {
		return fmt.Errorf("the state has version %d, and this release reads up to %d (to go back a release, restart)", v, StateVersion)
	}
	return nil
}
