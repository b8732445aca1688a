package assoc

import (
	"slices"
	"sort"

	"github.com/linkset-gw/linkset/core/codec"
)

// tsnTracker records which TSNs have arrived (RFC 9260 §6.7).
type tsnTracker struct {
	cum codec.TSN
	// gaps are the runs beyond cum, rising, with a hole before each.
	gaps       []codec.Gap
	duplicates []codec.TSN
}

// highest returns the largest TSN received.
func (t *tsnTracker) highest() codec.TSN {
	if n := len(t.gaps); n > 0 {
		return t.gaps[n-1].Last
	}
	return t.cum
}

// runAt returns the index of the first run that does not end before tsn.
func (t *tsnTracker) runAt(tsn codec.TSN) int {
	return sort.Search(len(t.gaps), func(i int) bool { return !t.gaps[i].Last.Before(tsn) })
}

func (t *tsnTracker) seen(tsn codec.TSN) bool {
	if !tsn.After(t.cum) {
		return true
	}
	i := t.runAt(tsn)
	return i < len(t.gaps) && !tsn.Before(t.gaps[i].First)
}

func (t *tsnTracker) noteDuplicate(tsn codec.TSN) {
	if len(t.duplicates) < maxDuplicates {
		t.duplicates = append(t.duplicates, tsn)
	}
}

// add records a TSN not seen before, unless that would pass a limit.
func (t *tsnTracker) add(tsn codec.TSN) bool {
	if tsn == t.cum+1 {
		t.cum = tsn
		if len(t.gaps) > 0 && t.gaps[0].First == tsn+1 {
			t.cum = t.gaps[0].Last
			t.gaps = slices.Delete(t.gaps, 0, 1)
		}
		return true
	}
	if tsn-t.cum > maxTSNAhead {
		return false
	}
	i := t.runAt(tsn)
	left := i > 0 && t.gaps[i-1].Last+1 == tsn
	right := i < len(t.gaps) && t.gaps[i].First-1 == tsn
	switch {
	case left && right:
		t.gaps[i-1].Last = t.gaps[i].Last
		t.gaps = slices.Delete(t.gaps, i, i+1)
	case left:
		t.gaps[i-1].Last = tsn
	case right:
		t.gaps[i].First = tsn
	case len(t.gaps) == maxGaps:
		return false
	default:
		t.gaps = slices.Insert(t.gaps, i, codec.Gap{First: tsn, Last: tsn})
	}
	return true
}
