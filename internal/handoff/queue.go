// Package handoff has the parts that handlers need to pass messages between a
// shard, which must not block, and goroutines that may.
package handoff

import (
	"iter"
	"math/bits"
	"sync"
	"unsafe"

	"github.com/linkset-gw/linkset/core/assoc"
)

const (
	// Items are recycled in powers of two between these sizes.
	minShift = 6
	maxShift = 16

	// ItemCost is the memory of an item apart from its payload.
	ItemCost = int(unsafe.Sizeof(Item{})+15) &^ 15
)

var free [maxShift - minShift + 1]sync.Pool

// Item is a copy of a message, or an event.
type Item struct {
	assoc.Message
	// Event is nil for a message.
	Event *assoc.Event

	buf  []byte
	next *Item
}

// Copy returns an item that owns a copy of m.
func Copy(m *assoc.Message) *Item {
	var it *Item
	if n := len(m.Data); n > 1<<maxShift {
		it = &Item{buf: make([]byte, n)}
	} else if it, _ = free[class(n)].Get().(*Item); it == nil {
		it = &Item{buf: make([]byte, 1<<(class(n)+minShift))}
	}
	it.Message = *m
	it.Data = it.buf[:copy(it.buf, m.Data)]
	return it
}

// CopyEvent returns an item that owns a copy of e.
func CopyEvent(e *assoc.Event) *Item {
	c := *e
	buf := append(append(make([]byte, 0, len(e.Detail)+len(e.Message.Data)), e.Detail...), e.Message.Data...)
	n := len(e.Detail)
	c.Detail, c.Message.Data = buf[:n:n], buf[n:]
	return &Item{Event: &c, buf: buf}
}

func class(n int) int { return max(bits.Len(uint(max(n, 1)-1)), minShift) - minShift }

// Cost is the memory that the item keeps alive.
func (it *Item) Cost() int {
	if it.Event != nil {
		return ItemCost + int(unsafe.Sizeof(*it.Event)) + cap(it.buf)
	}
	return ItemCost + cap(it.buf)
}

// Free recycles an item that is in no queue.
func (it *Item) Free() {
	if it.Event == nil && len(it.buf) <= 1<<maxShift {
		free[class(len(it.buf))].Put(it)
	}
}

// Queue is a list of items, first in, first out. Its zero value is empty. It
// has no lock.
type Queue struct {
	head, tail *Item
	cost       int
}

// Push appends an item.
func (q *Queue) Push(it *Item) {
	if q.tail == nil {
		q.head = it
	} else {
		q.tail.next = it
	}
	q.tail = it
	q.cost += it.Cost()
}

// Peek returns the first item, or nil.
func (q *Queue) Peek() *Item { return q.head }

// Pop removes and returns the first item, or nil.
func (q *Queue) Pop() *Item {
	it := q.head
	if it == nil {
		return nil
	}
	if q.head, it.next = it.next, nil; q.head == nil {
		q.tail = nil
	}
	q.cost -= it.Cost()
	return it
}

// Cost is the total cost of the items in the queue.
func (q *Queue) Cost() int { return q.cost }

// All visits the items in order.
func (q *Queue) All() iter.Seq[*Item] {
	return func(yield func(*Item) bool) {
		for it := q.head; it != nil && yield(it); {
			it = it.next
		}
	}
}
