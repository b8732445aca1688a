package assoc

import (
	"math"
	"math/bits"
	"time"

	"github.com/linkset-gw/linkset/internal/prefetch"
)

// Never is the deadline of an engine that has no timer running.
const Never time.Duration = math.MaxInt64

const (
	tick      = time.Millisecond
	nearSlots = 64   // of one tick each
	farSlots  = 4096 // of nearSlots ticks each
	dueSlot   = nearSlots + farSlots
)

// wheel wakes each association no later than the tick after its earliest timer.
// Waking early is harmless, for the association then names its next deadline.
// So a timer that is stopped or pushed back costs the wheel nothing, and a far
// slot needs no cascade: its members are simply woken when its span begins.
type wheel struct {
	// now is the last tick whose members were moved to dueSlot.
	now   int64
	used  [dueSlot/64 + 1]uint64
	slots [dueSlot + 1]*Association
}

// wheelEntry is an association's place in the wheel.
type wheelEntry struct {
	// at is the deadline that it was filed under, or zero when it is not filed.
	at         time.Duration
	prev, next *Association
	// slot is kept right only for the first in a slot.
	slot uint16
}

func (w *wheel) schedule(a *Association, at time.Duration) {
	w.remove(a)
	t := max(int64((at+tick-1)/tick), w.now+1)
	slot := t % nearSlots
	if t-w.now > nearSlots {
		slot = nearSlots + min(t/nearSlots, w.now/nearSlots+farSlots-1)%farSlots
	}
	w.push(a, int(slot))
	a.timer.at = at
}

func (w *wheel) push(a *Association, slot int) {
	head := w.slots[slot]
	a.timer.prev, a.timer.next, a.timer.slot = nil, head, uint16(slot)
	if head != nil {
		head.timer.prev = a
	}
	w.slots[slot] = a
	w.used[slot/64] |= 1 << (slot % 64)
}

func (w *wheel) remove(a *Association) {
	en := &a.timer
	if en.at == 0 {
		return
	}
	if en.next != nil {
		en.next.timer.prev, en.next.timer.slot = en.prev, en.slot
	}
	if en.prev != nil {
		en.prev.timer.next = en.next
	} else if w.slots[en.slot] = en.next; en.next == nil {
		w.used[en.slot/64] &^= 1 << (en.slot % 64)
	}
	*en = wheelEntry{}
}

// nextTick returns the first tick after now at which a slot has members.
func (w *wheel) nextTick() int64 {
	next := int64(math.MaxInt64)
	if near := bits.RotateLeft64(w.used[0], -int((w.now+1)%nearSlots)); near != 0 {
		next = w.now + 1 + int64(bits.TrailingZeros64(near))
	}
	first := w.now/nearSlots + 1
	for span := first; span < first+farSlots && span*nearSlots < next; span += 64 - span%64 {
		if far := w.used[1+span%farSlots/64] >> (span % 64); far != 0 {
			return min(next, (span+int64(bits.TrailingZeros64(far)))*nearSlots)
		}
	}
	return next
}

// pop removes and returns an association that is due, or nil.
func (w *wheel) pop(now time.Duration) *Association {
	for t := int64(now / tick); w.slots[dueSlot] == nil; {
		if w.now >= t {
			return nil
		}
		w.now = min(w.nextTick(), t)
		if w.now%nearSlots == 0 {
			w.expire(int(nearSlots + w.now/nearSlots%farSlots))
		}
		w.expire(int(w.now % nearSlots))
	}
	a := w.slots[dueSlot]
	prefetch.Value(a.timer.next)
	w.remove(a)
	return a
}

// expire moves a slot's members to dueSlot. If that is empty they go as one, since a
// walk over idle associations would wait for memory at each.
func (w *wheel) expire(slot int) {
	a := w.slots[slot]
	w.slots[slot] = nil
	w.used[slot/64] &^= 1 << (slot % 64)
	if a != nil && w.slots[dueSlot] == nil {
		w.slots[dueSlot], a.timer.slot = a, dueSlot
		return
	}
	for a != nil {
		next := a.timer.next
		w.push(a, dueSlot)
		a = next
	}
}

func (w *wheel) deadline() time.Duration {
	if w.slots[dueSlot] != nil {
		return time.Duration(w.now) * tick
	}
	if t := w.nextTick(); t != math.MaxInt64 {
		return time.Duration(t) * tick
	}
	return Never
}
