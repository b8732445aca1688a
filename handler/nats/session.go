package nats

import (
	"net/netip"
	"strconv"

	natsgo "github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset/handler"
)

const (
	headerPeer     = "Linkset-Peer"
	headerPeerName = "Linkset-Peer-Name"
	headerPPID     = "Linkset-PPID"
	headerReply    = "Linkset-Reply"

	// unorderedToken ends the subject of a message to be sent unordered.
	unorderedToken = "unordered"

	// cachedEnvelopes bounds the streams of an association for which subjects
	// and headers are kept ready.
	cachedEnvelopes = 16
)

// session is one association.
type session struct {
	downlink
	assoc handler.Association
	info  *handler.Info
	name  string // in subjects

	// The shard's.
	reason handler.Reason
	// The publisher's.
	envelopes [cachedEnvelopes]*cachedEnvelope
}

type cachedEnvelope struct {
	natsgo.Msg
	ppid      uint32
	stream    uint16
	unordered bool
}

// associationEvent is the body of an up or down event.
type associationEvent struct {
	Event       string       `json:"event"`
	Gateway     string       `json:"gateway"`
	Association string       `json:"association"`
	Port        uint16       `json:"port"`
	PeerName    string       `json:"peer_name,omitempty"`
	PeerAddrs   []netip.Addr `json:"peer_addresses"`
	PeerPort    uint16       `json:"peer_port"`
	InStreams   int          `json:"in_streams"`
	OutStreams  int          `json:"out_streams"`
	// Send is the subject for sending, short of ".STREAM.PPID".
	Send   string `json:"send"`
	Reason string `json:"reason,omitempty"`
}

// Open implements [handler.Handler].
func (h *Handler) Open(_ handler.Context, a handler.Association) handler.Session {
	h.handover.notSuccessor(h)
	s := h.newSession(a, h.nonce+"-"+a.ID().String())
	s.announce("up")
	return s
}

func (h *Handler) newSession(a handler.Association, name string) *session {
	s := &session{downlink: downlink{h: h, to: a}, assoc: a, info: a.Info(), name: name}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sessions[name] = s
	return s
}

func (s *session) Message(_ handler.Context, m *handler.Message) handler.Verdict {
	return s.take(s, m)
}

func (s *session) Event(_ handler.Context, e *handler.Event) {
	switch e.Kind {
	case handler.Writable, handler.ShuttingDown:
		s.flush()
	case handler.Down:
		s.reason = e.Reason
		s.flush()
	case handler.SendFailed:
		s.h.counters.drops[dropUnacknowledged].Add(1)
	}
}

func (s *session) Close(handler.Context) {
	h := s.h
	h.mu.Lock()
	delete(h.sessions, s.name)
	h.mu.Unlock()
	h.waiters.Remove(s.to)
	s.flush()
	s.announce("down")
}

// subject returns the start of an rx or event subject.
func (s *session) subject(kind string) string {
	return "linkset." + kind + "." + s.h.cfg.Gateway + "." + decimal(s.info.LocalPort) + "." + s.name + "."
}

func (s *session) announce(event string) {
	announce(s.h, s.subject("event")+event, associationEvent{
		Event: event, Gateway: s.h.cfg.Gateway, Association: s.name, Port: s.info.LocalPort,
		PeerName: s.info.Peer, PeerAddrs: s.info.Remote, PeerPort: s.info.RemotePort,
		InStreams: s.info.InStreams, OutStreams: s.info.OutStreams,
		Send: s.h.txPrefix + s.name, Reason: s.reason.String(),
	})
}

func (s *session) envelope(m *handler.Message) *natsgo.Msg {
	slot := &s.envelopes[m.Stream%cachedEnvelopes]
	if e := *slot; e != nil && e.stream == m.Stream && e.ppid == m.PPID && e.unordered == m.Unordered {
		return &e.Msg
	}
	stream, ppid := decimal(m.Stream), decimal(m.PPID)
	e := &cachedEnvelope{ppid: m.PPID, stream: m.Stream, unordered: m.Unordered, Msg: natsgo.Msg{
		Subject: s.subject("rx") + stream,
		// A peer may send on more streams than it receives on.
		Reply: s.h.txPrefix + s.name + "." + decimal(uint32(m.Stream)%uint32(s.info.OutStreams)) + "." + ppid,
		Header: natsgo.Header{
			headerPeer: {netip.AddrPortFrom(s.info.Remote[0], s.info.RemotePort).String()},
			headerPPID: {ppid},
		},
	}}
	if m.Unordered {
		e.Reply += "." + unorderedToken
	}
	if s.info.Peer != "" {
		e.Header[headerPeerName] = []string{s.info.Peer}
	}
	*slot = e
	return &e.Msg
}

func decimal[T ~uint8 | ~uint16 | ~uint32](n T) string { return strconv.FormatUint(uint64(n), 10) }
