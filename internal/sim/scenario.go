package sim

import (
	"time"

	"github.com/linkset-gw/linkset/core/assoc"
)

const ms = time.Millisecond

// scenario is what a seed decides before the run begins.
type scenario struct {
	// harsh allows what may end an association: crashes, aborts, and retry limits
	// that the faults can reach. Otherwise every association must end gracefully.
	harsh bool
	// calm is the time at which the passing faults end.
	calm time.Duration
	// Until then, these are the chances for each packet.
	loss, duplication, reordering, corruption float64
	// straggle is the longest that a reordered packet is held up.
	straggle time.Duration
	subnets  []subnet
	sides    [2]side
	// dialers has, for each association, which sides open it.
	dialers [][2]bool
	tsnWrap bool
}

// subnet joins one address of each host.
type subnet struct {
	ipv6  bool
	delay time.Duration
	// mtu is what the routes say.
	mtu int
}

// side is one host's configuration and habits.
type side struct {
	shards int
	params assoc.Params
	// memory is each shard's limit, or zero for the default.
	memory int
	// messages is how many each association sends, of up to size bytes.
	messages, size int
	// streams is how many of them it uses; pause, the longest between bursts.
	streams int
	pause   time.Duration
	// These are chances for each message, and for each buffer asked of the sink.
	unordered, options, stall, starve float64
	// hasty shuts down without waiting for the traffic to end.
	hasty bool
}

func (w *world) drawScenario() scenario {
	sc := scenario{
		harsh: w.chance(0.4), calm: pick(w, 300*ms, time.Second, 3*time.Second, 10*time.Second),
		loss: pick(w, 0, 0, 0.01, 0.05, 0.3), duplication: pick(w, 0, 0, 0.02, 0.3),
		reordering: pick(w, 0, 0, 0.02, 0.3), corruption: pick(w, 0, 0, 0.02),
		straggle: pick(w, ms, 30*ms, 500*ms), tsnWrap: w.chance(0.5),
	}
	for range pick(w, 1, 1, 2, 2, 3) {
		sc.subnets = append(sc.subnets, subnet{
			ipv6: w.chance(0.4), delay: pick(w, ms/20, ms, 5*ms, 40*ms), mtu: pick(w, 1280, 1500, 1500, 1500, 9000),
		})
	}
	for range pick(w, 1, 1, 2, 4) {
		sc.dialers = append(sc.dialers, pick(w, [2]bool{true, false}, [2]bool{false, true}, [2]bool{true, true}))
	}
	for i := range sc.sides {
		sc.sides[i] = w.drawSide(&sc)
	}
	if w.chance(0.004) { // enough on one stream for its sequence number to wrap
		s := &sc.sides[0]
		s.messages, s.size, s.streams, s.pause, s.unordered, s.options, s.stall = 67_000, 4, 1, 0, 0, 0, 0
		sc.dialers, sc.sides[1].hasty, sc.sides[1].stall = sc.dialers[:1], false, 0
		sc.sides[1].params.ReceiveWindow, s.params.SendBuffer = 1<<16, 1<<16
	}
	return sc
}

func (w *world) drawSide(sc *scenario) side {
	s := side{
		shards: pick(w, 1, 2, 3), params: w.drawParams(sc), size: pick(w, 4, 100, 100, 1500, 6000, maxMessage),
		streams: pick(w, 1, 3, 40), pause: pick(w, 0, sc.calm/50, sc.calm/5),
		unordered: pick(w, 0, 0, 0.3, 1), options: pick(w, 0, 0.2), stall: pick(w, 0, 0, 0.02, 0.2),
		starve: pick(w, 0, 0, 0.2), hasty: w.chance(0.15),
	}
	s.messages = w.rng.IntN(min(300, 300_000/s.size)/len(sc.dialers) + 2)
	if w.chance(0.15) {
		s.memory = pick(w, 8<<10, 64<<10, 256<<10)
	}
	return s
}

func (w *world) drawParams(sc *scenario) assoc.Params {
	p := pick(w, assoc.RFCParams, assoc.SignalingParams, assoc.SignalingParams)()
	if w.chance(0.2) {
		p.RTOMin, p.SACKDelay = 20*ms, pick(w, 0, 5*ms)
	}
	p.HeartbeatInterval = pick(w, p.HeartbeatInterval, p.HeartbeatInterval, 0, 300*ms)
	p.ReceiveWindow, p.SendBuffer = pick(w, 1500, 5000, 32<<10, 1<<20), pick(w, 1500, 16<<10, 2<<20)
	p.MaxMessage, p.MaxBurst = maxMessage, pick(w, 1, 4, 4, 16)
	p.OutStreams, p.InStreams = pick(w, 1, 8, 256), pick(w, 2, 1024)
	p.PotentiallyFailedMaxRetrans, p.PathMaxRetrans = pick(w, 0, 0, 0, 5), pick(w, 1, 5)
	if sc.harsh {
		p.CookieLife, p.AssociationMaxRetrans = pick(w, 20*ms, p.CookieLife, p.CookieLife), pick(w, 3, 10)
	} else {
		p.MaxInitRetransmits, p.AssociationMaxRetrans, p.ShutdownGuard = 1000, 1000, 24*time.Hour
		p.CookieLife = 30 * time.Minute
	}
	return p
}

// patience is how long after the calm a run may go on.
func (sc *scenario) patience() time.Duration {
	return 10*time.Minute + 60*max(sc.sides[0].params.RTOMax, sc.sides[1].params.RTOMax)
}

// lifetime is the longest that a packet lives. A host waits that long before it
// dials again: SCTP cannot tell a peer's lives apart during a collision.
func (sc *scenario) lifetime() time.Duration { return sc.straggle + 50*ms }
