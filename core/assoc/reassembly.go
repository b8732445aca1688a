package assoc

import "github.com/linkset-gw/linkset/core/codec"

// continues reports whether h may follow first in one message (RFC 9260 §6.9).
func (h dataHeader) continues(first dataHeader) bool {
	return h.flags&codec.FlagBegin == 0 && h.stream == first.stream &&
		h.unordered() == first.unordered() && (h.unordered() || h.ssn == first.ssn)
}

// extendPartial adds the fragment at the cumulative TSN to its message. Copying
// each into one buffer keeps the cost of a message apart from how it was cut.
func (a *Association) extendPartial(h dataHeader, payload []byte) {
	e, r := a.e, &a.rx
	c := r.partial
	if c == nil && h.flags&codec.FlagBegin == 0 || c != nil && !h.continues(c.header()) {
		a.violation("fragments out of sequence")
		return
	}
	var have []byte
	if c != nil {
		have = c.data
	}
	size := len(have) + len(payload)
	if size > a.params.MaxMessage {
		a.overLimit(dropMessageLimit)
		return
	}
	if size > cap(have) {
		if e.pool.used >= e.hardMemory {
			a.overLimit(dropMemoryLimit)
			return
		}
		bigger := e.pool.get(min(2*size, a.params.MaxMessage))
		bigger.data = bigger.data[:copy(bigger.data, have)]
		bigger.setHeader(h)
		if c != nil {
			bigger.setHeader(c.header())
			a.dropPartial()
		}
		c, r.partial = bigger, bigger
		r.memory += c.cost()
	}
	c.data = append(c.data, payload...)
	if h.flags&codec.FlagEnd != 0 {
		r.partial = nil
		r.memory -= c.cost()
		e.counters[reasmUserMsgs]++
		a.sequence(c.header(), c.data, c)
	}
}

func (a *Association) dropPartial() {
	a.rx.memory -= a.rx.partial.cost()
	a.e.pool.put(a.rx.partial)
	a.rx.partial = nil
}

// holdFragment keeps a fragment that is beyond a hole. Neighbours join into runs
// whose ends know each other, so a finished message shows in constant time.
func (a *Association) holdFragment(tsn codec.TSN, h dataHeader, payload []byte) {
	r := &a.rx
	if r.fragments == nil {
		r.fragments = make(map[codec.TSN]*chunk)
	}
	c := a.e.copyChunk(h, payload)
	c.tsn = tsn
	r.fragments[tsn] = c
	r.hold(c)
	first, last := c, c
	if left := r.fragments[tsn-1]; left != nil && left.flags&codec.FlagEnd == 0 && h.continues(left.header()) {
		first = r.fragments[left.edge]
	}
	if right := r.fragments[tsn+1]; right != nil && h.flags&codec.FlagEnd == 0 && right.header().continues(h) {
		last = r.fragments[right.edge]
	}
	first.edge, last.edge = last.tsn, first.tsn
	if first.flags&codec.FlagBegin != 0 && last.flags&codec.FlagEnd != 0 {
		a.joinFragments(first.tsn, last.tsn)
	}
}

// joinFragments finishes a message that lies wholly beyond a hole.
func (a *Association) joinFragments(first, last codec.TSN) {
	r, size := &a.rx, 0
	for tsn := first; tsn != last+1; tsn++ {
		size += len(r.fragments[tsn].data)
	}
	if size > a.params.MaxMessage {
		a.overLimit(dropMessageLimit)
		return
	}
	c := a.e.pool.get(size)
	c.setHeader(r.fragments[first].header())
	c.data = c.data[:0]
	for tsn := first; tsn != last+1; tsn++ {
		f := r.takeFragment(tsn)
		c.data = append(c.data, f.data...)
		a.e.pool.put(f)
	}
	a.e.counters[reasmUserMsgs]++
	a.sequence(c.header(), c.data, c)
}

func (r *receiver) takeFragment(tsn codec.TSN) *chunk {
	f := r.fragments[tsn]
	if f != nil {
		delete(r.fragments, tsn)
		r.unhold(f)
	}
	return f
}

// sweepFragments feeds partial the fragments, from one TSN on, that the
// cumulative TSN has just passed.
func (a *Association) sweepFragments(from codec.TSN) {
	r := &a.rx
	for tsn := from; tsn != r.tsns.cum+1 && a.state != Closed && (r.partial != nil || len(r.fragments) > 0); tsn++ {
		if f := r.takeFragment(tsn); f != nil {
			a.extendPartial(f.header(), f.data)
			a.e.pool.put(f)
		} else if r.partial != nil {
			a.violation("fragments out of sequence")
		}
	}
	if len(r.tsns.gaps) == 0 && len(r.waiting) == 0 {
		// A map never shrinks, and one burst of loss must not cost memory for good.
		r.fragments, r.waiting = nil, nil
	}
	if r.held == 0 {
		a.updateWindow()
	}
}

// dropIncomplete frees what can never be delivered now. None of it is covered by
// the cumulative TSN, but for the start of a message whose end is missing.
func (a *Association) dropIncomplete() {
	r := &a.rx
	if r.partial != nil {
		a.dropPartial()
	}
	for tsn := range r.fragments {
		a.e.pool.put(r.takeFragment(tsn))
	}
	for _, c := range r.waiting {
		r.unhold(c)
		a.e.pool.put(c)
	}
	r.fragments, r.waiting = nil, nil
}
