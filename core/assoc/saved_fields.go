package assoc

import (
	"net/netip"
	"slices"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/record"
)

// The methods in this file and saved_buffers.go are the saved format: fields
// follow each other in the order listed.

func (s *saver) association(a *Association) {
	c := s.Coder
	record.Int(c, &a.id)
	record.Int(c, &a.localTag, &a.peerTag)
	record.Int(c, &a.localPort, &a.remotePort)
	record.Int(c, &a.state)
	record.Int(c, &a.current, &a.primary, &a.controlPath)
	record.Int(c, &a.tieTags)
	s.Bool(&a.adler32, &a.scheduled)
	s.sizes(&a.errors, &a.verify.unanswered)
	s.times(&a.created, &a.timer.at, &a.t1, &a.t2, &a.t5, &a.verify.until)
	s.params.Code(c, a.params, &a.params, s.parameters)
	var first *netip.Addr
	if len(a.locals) > 0 {
		first = &a.locals[0]
	}
	s.locals.Code(c, first, &a.locals, func(list *[]netip.Addr) { record.List(c, list, s.Addr) })
	record.List(c, &a.paths, s.path)
	if s.Flag(a.opening != nil) {
		if s.Reading() {
			a.opening = new(opening)
		}
		s.opening(a.opening)
	}
	s.receiver(&a.rx)
	s.sender(&a.tx)
	s.buffers(a)
}

func (s *saver) parameters(ref **Params) {
	if s.Reading() {
		*ref = new(Params)
	}
	p := *ref
	s.times(&p.RTOInitial, &p.RTOMin, &p.RTOMax, &p.SACKDelay, &p.HeartbeatInterval, &p.CookieLife, &p.ShutdownGuard)
	s.sizes(&p.RTOAlpha, &p.RTOBeta, &p.MaxBurst, &p.HeartbeatMaxBurst,
		&p.MaxInitRetransmits, &p.AssociationMaxRetrans, &p.PathMaxRetrans, &p.PotentiallyFailedMaxRetrans,
		&p.OutStreams, &p.InStreams, &p.ReceiveWindow, &p.SendBuffer, &p.MaxMessage, &p.MaxMTU, &p.DSCP)
	s.Fail(p.Validate())
}

func (s *saver) path(p *path) {
	c := s.Coder
	s.Addr(&p.remote)
	s.Addr(&p.local)
	record.Int(c, &p.udpPort)
	record.Int(c, &p.index, &p.search.tries)
	record.Int(c, &p.state)
	record.Int(c, &p.timedTSN)
	record.Int(c, &p.heartbeat.nonce)
	record.Int(c, &p.options.MaxRetrans)
	s.Bool(&p.confirmed, &p.barred, &p.down, &p.pinned, &p.timing, &p.filled, &p.onePacket,
		&p.options.NoHeartbeat, &p.heartbeat.pending, &p.search.inconclusive)
	s.sizes(&p.mtu, &p.packetSize, &p.cwnd, &p.ssthresh, &p.partialBytesAcked, &p.flight, &p.errors,
		&p.search.ceiling, &p.search.limit, &p.search.size, &p.search.lost)
	s.times(&p.timedAt, &p.rto.value, &p.rto.srtt, &p.rto.rttvar, &p.t3, &p.lastData, &p.heartbeat.timer, &p.search.timer)
}

func (s *saver) opening(o *opening) {
	c := s.Coder
	record.Int(c, &o.offer.Tag)
	record.Int(c, &o.offer.TSN)
	record.Int(c, &o.offer.Window)
	record.Int(c, &o.offer.OutStreams, &o.offer.InStreams)
	s.Bool(&o.eitherChecksum, &o.resent)
	s.sizes(&o.dialed, &o.stale)
	s.times(&o.sentAt, &o.preservative)
	if cookie := s.Bytes(o.cookie); s.Reading() {
		o.cookie = slices.Clone(cookie)
	}
}

func (s *saver) receiver(r *receiver) {
	c := s.Coder
	record.Int(c, &r.tsns.cum)
	record.List(c, &r.tsns.gaps, func(g *codec.Gap) { record.Int(c, &g.First, &g.Last) })
	record.List(c, &r.tsns.duplicates, func(tsn *codec.TSN) { record.Int(c, tsn) })
	record.Int(c, &r.messages)
	record.Int(c, &r.streamCount)
	record.Int(c, &r.unacked, &r.gapReports, &r.sackPath)
	s.Bool(&r.started, &r.lingering, &r.sackDue)
	s.sizes(&r.offered, &r.advertised)
	s.times(&r.sackTimer)
	s.Addr(&r.sackFrom)
	s.streams(&r.streams)
}

func (s *saver) sender(t *sender) {
	c := s.Coder
	record.Int(c, &t.nextTSN, &t.cumTSNAck, &t.recoveryExit)
	record.Int(c, &t.messages, &t.retransmissions)
	record.Int(c, &t.streamCount)
	s.Bool(&t.congested, &t.refused, &t.urgent, &t.probe, &t.windowClosed, &t.heard, &t.fastRecovery)
	s.sizes(&t.cut, &t.outstanding, &t.peerWindow, &t.largestWindow, &t.marked, &t.gapAcked, &t.occasions)
	s.times(&t.probeTimer, &t.retryTimer, &t.lifeTimer)
	s.streams(&t.streams)
}

// streams leaves out the zeros at the end.
func (s *saver) streams(st *streams) {
	n := len(st.next)
	for n > 0 && st.next[n-1] == 0 {
		n--
	}
	if n = s.Count(n); s.Require(n <= 1<<16, "too many streams") {
		for i := range n {
			record.Int(s.Coder, st.at(uint16(i)))
		}
	}
}
