package m3ua

import (
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// metrics lists all that newMetric has made.
var metrics []*metric

func newMetric(name, help string, labels ...string) *metric {
	m := &metric{prometheus.NewDesc("linkset_m3ua_"+name, help, labels, nil), prometheus.GaugeValue}
	if strings.HasSuffix(name, "_total") {
		m.kind = prometheus.CounterValue
	}
	metrics = append(metrics, m)
	return m
}

var (
	receivedMetric       = newMetric("data_received_total", "DATA messages taken from peers and local users.")
	sentMetric           = newMetric("data_sent_total", "DATA messages handed to SCTP or to a local user.")
	copiesMetric         = newMetric("data_copies_total", "Further copies of DATA messages made for broadcast ASs.")
	returnedMetric       = newMetric("data_returned_total", "DATA messages that SCTP handed back when an association failed.")
	unacknowledgedMetric = newMetric("data_unacknowledged_total", "Returned DATA messages that had been transmitted, which the peer may have.")
	discardedMetric      = newMetric("data_discarded_total", "DATA messages discarded, by reason.", "reason")
	queuedMetric         = newMetric("data_queued", "DATA messages that wait in the queue of an AS.")

	peerReceivedMetric = newMetric("peer_data_received_total", "DATA messages taken from a configured peer.", "peer")
	peerSentMetric     = newMetric("peer_data_sent_total", "DATA messages sent to a configured peer.", "peer")
	peerStateMetric    = newMetric("peer_state", "1 for the present ASP state of a configured peer.", "peer", "state")
	screeningMetric    = newMetric("screening_matches_total", "DATA messages decided by a screening rule. The peer is empty for dynamic peers.", "peer", "rule", "action")

	asStateMetric  = newMetric("as_state", "1 for the present state of a configured AS.", "as", "state")
	asActiveMetric = newMetric("as_active_asps", "Active ASPs of a configured AS.", "as")
	asQueuedMetric = newMetric("as_data_queued", "DATA messages that wait for a configured AS.", "as")
	asLevelMetric  = newMetric("as_congestion_level", "Congestion of a configured AS: 1 half full, 2 holding senders, 3 discarding.", "as")

	aspsMetric          = newMetric("asps", "Associations and local users, by ASP state.", "state")
	dynamicKeysMetric   = newMetric("dynamic_keys", "Routing keys that peers have registered.")
	messagesMetric      = newMetric("management_messages_total", "Messages other than DATA.", "direction", "type")
	errorsMetric        = newMetric("errors_total", "ERR messages, by error code.", "direction", "code")
	registrationsMetric = newMetric("registrations_total", "Routing keys that peers asked to register, by result.", "result")
	refusedMetric       = newMetric("refused_associations_total", "Associations aborted because the peer is not configured.")
	suppressedMetric    = newMetric("management_dropped_total", "Management messages not sent to a peer that does not read, or not recorded for want of room.")
	timeoutsMetric      = newMetric("changeover_timeouts_total", "Times that traffic moved to another ASP before the old one confirmed its messages.")
)

// Describe implements prometheus.Collector.
func (h *Handler) Describe(ch chan<- *prometheus.Desc) {
	for _, m := range metrics {
		ch <- m.desc
	}
}

// Collect implements prometheus.Collector. It waits for no shard and not for the
// control goroutine.
func (h *Handler) Collect(ch chan<- prometheus.Metric) {
	for _, m := range h.sample() {
		ch <- m
	}
}

type samples []prometheus.Metric

func (s *samples) add(m *metric, v uint64, labels ...string) {
	*s = append(*s, prometheus.MustNewConstMetric(m.desc, m.kind, float64(v), labels...))
}

// addState adds a series for each state, of which the present one is 1.
func (s *samples) addState(m *metric, name string, states []string, present int32) {
	for i, state := range states {
		var v uint64
		if i == int(present) {
			v = 1
		}
		s.add(m, v, name, state)
	}
}

func (h *Handler) sample() (s samples) {
	b := &h.book
	b.mu.Lock()
	defer b.mu.Unlock()
	h.sampleLinks(&s)
	for f := noRoute; f < fates; f++ {
		s.add(discardedMetric, b.discarded[f].Sum(), f.String())
	}
	s.add(copiesMetric, b.copies.Sum())
	s.add(returnedMetric, b.returned.Sum())
	s.add(unacknowledgedMetric, b.unacknowledged.Sum())
	s.add(queuedMetric, uint64(b.queued.Load()))
	s.add(dynamicKeysMetric, uint64(b.dynamicKeys.Load()))
	s.add(refusedMetric, b.refused.Load())
	s.add(suppressedMetric, b.suppressed.Load())
	s.add(timeoutsMetric, b.changeoverTimeouts.Load())
	for _, as := range h.configured {
		s.addState(asStateMetric, as.name, asStateNames, as.shownState.Load())
		s.add(asActiveMetric, uint64(as.shownActive.Load()), as.name)
		s.add(asQueuedMetric, uint64(as.depth.Load()), as.name)
		s.add(asLevelMetric, uint64(as.plan.Load().level), as.name)
	}
	for e, n := range b.events {
		if e.direction == "" {
			s.add(e.metric, n, strings.ToLower(strings.ReplaceAll(e.word, " ", "_")))
		} else {
			s.add(e.metric, n, string(e.direction), e.word)
		}
	}
	return s
}

func (h *Handler) sampleLinks(s *samples) {
	var (
		total   = h.book.past
		inState [aspActive + 1]uint64
		byPeer  = map[string][]*link{}
	)
	for _, l := range h.links {
		total.add(l)
		inState[l.shown.Load()]++
		if l.peer != "" {
			byPeer[l.peer] = append(byPeer[l.peer], l)
		}
	}
	s.add(receivedMetric, total.received)
	s.add(sentMetric, total.sent)
	for state, n := range inState {
		s.add(aspsMetric, n, aspStateNames[state])
	}
	for name, a := range h.book.peers {
		a.screen.sample(s, name)
		if name == "" {
			continue
		}
		t, state := a.past, int32(aspDown)
		for _, l := range byPeer[name] {
			t.add(l)
			state = max(state, l.shown.Load())
		}
		s.add(peerReceivedMetric, t.received, name)
		s.add(peerSentMetric, t.sent, name)
		s.addState(peerStateMetric, name, aspStateNames, state)
	}
}

func (sc *screen) sample(s *samples, peer string) {
	if sc == nil {
		return
	}
	for i, r := range sc.rules {
		label := strconv.Itoa(i + 1)
		if i == len(sc.rules)-1 {
			label = "default"
		}
		s.add(screeningMetric, sc.hits[i].Sum(), peer, label, r.action.String())
	}
}
