package sim

import (
	"bytes"

	"github.com/linkset-gw/linkset/core/assoc"
)

// takeOverSoon now and then aims a take-over at a state that does not last.
func (w *world) takeOverSoon(h *host) {
	if w.chance(0.03) {
		w.after(w.upTo(4*w.scenario.subnets[0].delay), h.takeOver)
	}
}

// takeOver replaces every engine by a new one that has only its saved state. The
// users carry on, and no check is eased for it.
func (h *host) takeOver() {
	w := h.w
	w.logf("host %d is taken over", h.index)
	h.tally()
	h.config.Secret = w.key()
	endpoint := assoc.NewEndpoint(h.config)
	for _, s := range h.shards {
		old := s.engine
		old.SetTime(w.now)
		state := old.Save(nil)
		s.engine = s.newEngine(endpoint)
		err := s.engine.Restore(state, func(a *assoc.Association) assoc.User {
			w.see("taken over in " + a.State().String())
			return old.Find(a.ID()).User()
		})
		if err != nil {
			s.engine = old
			w.failf("%v", err)
			return
		}
		if !bytes.Equal(s.engine.Save(nil), state) {
			w.failf("host %d shard %d saves something other than it restored", h.index, s.index)
		}
		for a, at := s.engine.Next(0); a != nil; a, at = s.engine.Next(at) {
			a.Resume()
		}
		s.rouse()
	}
}
