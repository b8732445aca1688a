package sim

import (
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
)

// planFaults puts on the agenda the faults that come and go before the calm, and
// those that stay for good because SCTP must work round them.
func (w *world) planFaults() {
	sc := &w.scenario
	faults := []func(){w.partition, w.partition, w.unplug, w.narrow, w.meddle, w.meddle}
	if sc.harsh {
		faults = append(faults, w.crash, w.crash, w.abort)
	}
	for range w.rng.IntN(6) {
		w.after(w.upTo(pick(w, sc.calm/10, sc.calm)), pick(w, faults...))
	}
	for range pick(w, 0, 1, 4) {
		w.after(w.upTo(pick(w, sc.calm/100, sc.calm/10, sc.calm, 2*sc.calm)), pick(w, w.hosts[:]...).takeOver)
	}
	if len(sc.subnets) > 1 && w.chance(0.2) {
		w.after(w.upTo(sc.calm), func() {
			w.logf("subnet 0 goes dark for good")
			w.net.dark = true
			w.after(sc.patience()/2, w.abortStranded)
		})
	}
}

// beforeCalm returns how long a fault that starts now lasts.
func (w *world) beforeCalm() time.Duration { return w.upTo(max(w.scenario.calm-w.now, 0)) }

// partition silently cuts a subnet, in one direction or both.
func (w *world) partition() {
	n := w.rng.IntN(len(w.scenario.subnets))
	lasts := w.beforeCalm()
	for _, to := range pick(w, []int{0}, []int{1}, []int{0, 1}) {
		w.logf("subnet %d is cut towards host %d for %v", n, to, lasts)
		w.net.wires[n][to].cuts++
		w.after(lasts, func() { w.net.wires[n][to].cuts-- })
	}
}

// unplug takes down one host's link, which its routes show at once.
func (w *world) unplug() {
	h, n := pick(w, w.hosts[:]...), w.rng.IntN(len(w.scenario.subnets))
	h.setLink(n, 1)
	w.after(w.beforeCalm(), func() { h.setLink(n, -1) })
}

// narrow lowers a subnet's real MTU for good, with or without ICMP to say so.
func (w *world) narrow() {
	n := w.rng.IntN(len(w.scenario.subnets))
	mtu, icmp := pick(w, 600, 1006, 1280, 1400, 1492), w.chance(0.4)
	if w.scenario.subnets[n].ipv6 {
		mtu = max(mtu, 1280)
	}
	w.logf("subnet %d narrows to %d, ICMP %v", n, mtu, icmp)
	for to := range w.hosts {
		w.net.wires[n][to].mtu, w.net.wires[n][to].icmp = mtu, icmp
	}
}

func (w *world) crash() {
	h := pick(w, w.hosts[:]...)
	if h.shards != nil {
		h.crash()
		w.after(w.scenario.lifetime()+w.upTo(time.Second), h.boot)
	}
}

// withSomeUser calls f on the shard of an association that is up, if it finds one.
func (w *world) withSomeUser(f func(*user)) {
	if len(w.users) > 0 {
		u := pick(w, w.users...)
		u.after(0, func() {
			if u.up && !u.down {
				f(u)
			}
		})
	}
}

func (w *world) abort() {
	w.withSomeUser(func(u *user) { u.association().Abort([]byte("bye")) })
}

// abortStranded spares the run a thousand retries that cannot succeed.
func (w *world) abortStranded() {
	for _, u := range w.users {
		u.after(0, func() {
			if u.open() && u.stranded() {
				u.association().Abort(nil)
			}
		})
	}
}

// meddle calls a primitive that must not disturb the traffic.
func (w *world) meddle() {
	w.withSomeUser(func(u *user) {
		a := u.association()
		addr, params := pick(w, a.Addrs()...), *a.Params()
		params.DSCP, params.MaxMTU = w.rng.IntN(64), pick(w, 0, 1280)
		params.HeartbeatInterval = pick(w, 0, time.Second)
		w.logf("%v meddles with %v", u, addr)
		u.checkRefusal(pick(w,
			func() error { return a.SetPrimary(addr) },
			func() error { return a.Heartbeat(addr) },
			func() error {
				return a.SetPathOptions(addr, assoc.PathOptions{NoHeartbeat: w.chance(0.5), MaxRetrans: 1})
			},
			func() error { return a.SetParams(&params) },
		)())
	})
}
