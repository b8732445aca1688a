package route

import (
	"encoding/binary"
	"errors"
	"sort"
)

// ErrDamaged is the error of reading bytes that this package did not write.
var ErrDamaged = errors.New("a list of point codes is damaged")

// Bytes returns a word for each run: its value, then its first point code. The
// empty States has none.
func (s States) Bytes() (b []byte) {
	if s.Empty() {
		return nil
	}
	for run := range s.Runs(All) {
		b = binary.BigEndian.AppendUint32(b, uint32(run.Value)<<Bits|run.First)
	}
	return b
}

// ParseStates reads what [States.Bytes] wrote, if all its values are valid.
func ParseStates(b []byte, valid func(uint8) bool) (States, error) {
	if len(b)%4 != 0 {
		return States{}, ErrDamaged
	}
	var runs []Run
	for ; len(b) > 0; b = b[4:] {
		run := Run{First: binary.BigEndian.Uint32(b) % All.End(), Value: b[0]}
		if n := len(runs); !valid(run.Value) || n == 0 && run.First != 0 ||
			n > 0 && (run.First <= runs[n-1].First || run.Value == runs[n-1].Value) {
			return States{}, ErrDamaged
		}
		runs = append(runs, run)
	}
	if len(runs) == 0 || len(runs) == 1 && runs[0].Value == 0 {
		return States{}, nil
	}
	return States{build(All, runs)}, nil
}

// build makes the node of a span from the runs that touch it.
func build(at Range, runs []Run) *node {
	n, shift := &node{size: 1}, at.Mask-fanBits
	for i := range uint32(fan) {
		part := Range{at.First + i<<shift, shift}
		for len(runs) > 1 && runs[1].First <= part.First {
			runs = runs[1:]
		}
		if count := sort.Search(len(runs), func(j int) bool { return runs[j].First >= part.End() }); count == 1 {
			n.values[i] = runs[0].Value
		} else {
			n.children[i] = build(part, runs[:count])
			n.size += n.children[i].size
		}
	}
	return n
}
