package route

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

// near draws ranges close together, so that they nest and touch.
func near(random *rand.Rand) Range {
	return Around(0x3ff000+random.Uint32N(0x2000), []uint8{0, 0, 1, 3, 4, 7, 12, 24}[random.IntN(8)])
}

func TestIndexFindsTheNarrowestRange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for size := range 100 {
		var entries []Entry
		for len(entries) < size {
			if r := near(random); !slices.ContainsFunc(entries, func(e Entry) bool { return e.Range == r }) {
				entries = append(entries, Entry{r, random.Uint32()})
			}
		}
		x := NewIndex(entries)
		for range 200 {
			pc, want, found := near(random).First, Entry{}, false
			for _, e := range entries {
				if e.Contains(pc) && (!found || e.Mask < want.Mask) {
					want, found = e, true
				}
			}
			if value, mask, ok := x.Find(pc); ok != found || value != want.Value || mask != want.Mask {
				t.Fatalf("%d: got %d /%d %t, want %+v", pc, value, mask, ok, want)
			}
		}
	}
}

func TestIndexOfCloseCodesLeavesHolesToWiderRanges(t *testing.T) {
	entries := []Entry{{Range{96, 4}, 7}, {Range{100, 0}, 0}, {Range{101, 0}, math.MaxUint32}, {Range{103, 0}, 3}, {Range{113, 0}, 4}}
	x := NewIndex(entries)
	if x.dense == nil {
		t.Fatal("the index is not dense")
	}
	// The number of each point code's entry, or -1.
	for pc, i := range map[uint32]int{0: -1, 99: 0, 100: 1, 101: 2, 102: 0, 103: 3, 112: -1, 113: 4, 114: -1} {
		value, mask, ok := x.Find(pc)
		if ok != (i >= 0) || ok && (value != entries[i].Value || mask != entries[i].Mask) {
			t.Errorf("%d: got %d /%d %t, want entry %d", pc, value, mask, ok, i)
		}
	}
}

func TestStatesAgreeWithTheirHistory(t *testing.T) {
	type change struct {
		Range
		bits, value uint8
	}
	var (
		s       States
		history []change
	)
	replay := func(pc uint32) (v uint8) {
		for _, c := range history {
			if c.Contains(pc) {
				v = v&^c.bits | c.value&c.bits
			}
		}
		return v
	}
	random := rand.New(rand.NewPCG(2, 2))
	for range 400 {
		c := change{near(random), []uint8{3, 12}[random.IntN(2)], uint8(random.IntN(16))}
		s, history = s.With(c.Range, c.bits, c.value), append(history, c)
		if s.With(c.Range, c.bits, c.value) != s {
			t.Fatal("a change that changes nothing makes a new version")
		}
		next := uint32(0)
		for run := range s.Runs(All) {
			if run.First != next || replay(run.First) != run.Value || replay(run.End-1) != run.Value || s.Get(run.End-1) != run.Value {
				t.Fatalf("after %d changes, the run %+v is wrong", len(history), run)
			}
			next = run.End
		}
		read, err := ParseStates(s.Bytes(), func(uint8) bool { return true })
		if next != All.End() || err != nil || !reflect.DeepEqual(read, s) {
			t.Fatalf("the runs end at %d; read back: %v", next, err)
		}
	}
	if !s.With(All, 0xff, 0).Empty() {
		t.Error("cleared states hold memory")
	}
}

func TestDamagedStatesAreRefused(t *testing.T) {
	for _, b := range []string{"\x01", "\x01\x00\x00\x01", "\x09\x00\x00\x00", "\x01\x00\x00\x00\x01\x00\x00\x05", "\x01\x00\x00\x00\x02\x00\x00\x00"} {
		if _, err := ParseStates([]byte(b), func(v uint8) bool { return v < 4 }); err == nil {
			t.Errorf("%x is accepted", b)
		}
	}
}

func TestCover(t *testing.T) {
	if got, want := slices.Collect(Cover(3, 21)), []Range{{3, 0}, {4, 2}, {8, 3}, {16, 2}, {20, 0}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := slices.Collect(Cover(0, All.End())); !slices.Equal(got, []Range{All}) {
		t.Errorf("got %v", got)
	}
}

// BenchmarkFind looks up destinations drawn at random from the whole table.
func BenchmarkFind(b *testing.B) {
	for _, routes := range []int{10, 100_000} {
		b.Run(fmt.Sprint("routes=", routes), func(b *testing.B) {
			random := rand.New(rand.NewPCG(3, 3))
			entries, order := make([]Entry, routes), make([]uint32, 1<<17)
			for i := range entries {
				entries[i] = Entry{Range{First: uint32(160*i + random.IntN(160))}, 1}
			}
			for i := range order {
				order[i] = entries[random.IntN(routes)].First
			}
			x, i, found := NewIndex(entries), uint32(0), uint32(0)
			for ; b.Loop(); i++ {
				value, _, _ := x.Find(order[i%(1<<17)])
				found += value
			}
			if found != i {
				b.Fatalf("found %d of %d", found, i)
			}
		})
	}
}

func TestALargeIndexHasEveryEntry(t *testing.T) {
	for _, stride := range []uint32{1, 128} {
		entries := make([]Entry, 116_000) // as full as a table gets
		for i := range entries {
			entries[i] = Entry{Range{First: uint32(i) * stride}, uint32(i)}
		}
		x := NewIndex(entries)
		for _, e := range entries {
			if value, _, ok := x.Find(e.First); !ok || value != e.Value {
				t.Fatalf("%+v: got %d, %t", e, value, ok)
			}
		}
		if len(x.slots) > 1<<18 {
			t.Errorf("with a stride of %d, it takes %d slots", stride, len(x.slots))
		}
	}
}
