package assoc

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// Dial describes an association to open (RFC 9260 §11.1.2).
type Dial struct {
	// Remote lists the peer's addresses, the primary first.
	Remote                []netip.Addr
	LocalPort, RemotePort uint16
	// UDPPort is the peer's encapsulation port, or zero.
	UDPPort uint16
	// Params must never change.
	Params *Params
	// Adler32 picks the checksum of RFC 2960. With EitherChecksum, INITs
	// alternate between the two once a second one has gone unanswered.
	Adler32, EitherChecksum bool
}

// Validate explains why Connect would refuse d whatever the engine's state.
func (d *Dial) Validate() error {
	if d.RemotePort == 0 || d.LocalPort == 0 {
		return fmt.Errorf("sctp: ports %d and %d: neither may be 0", d.LocalPort, d.RemotePort)
	}
	if len(d.Remote) == 0 || len(d.Remote) > maxPaths {
		return fmt.Errorf("sctp: %d peer addresses (give 1 to %d)", len(d.Remote), maxPaths)
	}
	for _, addr := range d.Remote {
		if !unicast(addr) || addr.Zone() != "" {
			return fmt.Errorf("sctp: peer address %v is not a plain unicast address", addr)
		}
	}
	return d.Params.Validate()
}

// opening is the state of a handshake that we began.
type opening struct {
	// offer is the fixed part of our INIT, which never changes.
	offer codec.InitFields
	// dialed counts the paths, at the front of the list, that the user named.
	dialed         int
	eitherChecksum bool
	cookie         []byte
	// sentAt is the time of the last INIT or COOKIE ECHO, and resent tells that
	// it was a retransmission.
	sentAt time.Duration
	resent bool
	// preservative is the extra cookie life to ask for, after stale refusals.
	preservative time.Duration
	stale        int
}

// Connect sends an INIT. The user then hears Up, or a Down event and Release.
func (e *Engine) Connect(d Dial, user User) (*Association, error) {
	if err := d.Validate(); err != nil {
		return nil, err
	}
	ours := offer(d.Params, e.drawTag(e.shard), e.drawTSN())
	a := e.newAssociation(d.Params, d.LocalPort, d.RemotePort, ours.Tag, ours.TSN)
	if a == nil {
		return nil, ErrLimit
	}
	for _, addr := range d.Remote {
		if addr = addr.Unmap(); a.pathTo(addr) < 0 {
			a.addPath(addr, netip.Addr{}, d.UDPPort, true) // RFC 9260 §5.4 1
		}
	}
	if !a.register() {
		return nil, ErrExists
	}
	a.user, a.state, a.adler32 = user, CookieWait, d.Adler32
	a.opening = &opening{offer: ours, dialed: len(a.paths), eitherChecksum: d.EitherChecksum}
	a.choosePath()
	a.sendInit(&a.paths[a.current])
	return a, nil
}

func (a *Association) sendInit(p *path) {
	b := a.e.compose(a.localPort, a.remotePort, 0) // RFC 9260 §8.5.1 A
	b.Init(codec.TypeInit, a.opening.offer)
	listAddrs(&b, a.locals, p.local, p.remote, true, true)
	if more := a.opening.preservative; more > 0 {
		var v [4]byte
		be.PutUint32(v[:], uint32((more+time.Millisecond-1)/time.Millisecond))
		b.Param(codec.ParamCookiePreservative, v[:])
	}
	a.postHandshake(&b, p)
}

func (a *Association) sendCookieEcho(p *path, unknown []codec.Param) {
	b := a.compose()
	b.Chunk(codec.TypeCookieEcho, 0, a.opening.cookie)
	if len(unknown) > 0 && len(b.Bytes())+2*maxReport <= p.packetSize { // RFC 9260 §3.2.2
		b.Chunk(codec.TypeError, 0, nil)
		for _, param := range unknown {
			b.Cause(codec.CauseUnrecognizedParams, param)
		}
	}
	a.postHandshake(&b, p)
}

func (a *Association) postHandshake(b *codec.Builder, p *path) {
	a.post(b, p, p.local)
	a.controlPath, a.opening.sentAt = p.index, a.e.now
	a.start(&a.t1, p.rto.value)
}

// t1Expired is RFC 9260 §4, notes 2 and 3. Each attempt takes the next address.
func (a *Association) t1Expired() {
	if a.errors++; a.errors > a.params.MaxInitRetransmits {
		a.close(Event{Reason: Unreachable})
		return
	}
	p := &a.paths[a.controlPath]
	p.rto.backOff(a.params)
	a.strike(p)
	a.opening.resent = true
	if p = a.alternate(p); a.state == CookieEchoed {
		a.sendCookieEcho(p, nil)
		return
	}
	if a.opening.eitherChecksum && a.errors%(2*len(a.paths)) == 0 {
		a.adler32 = !a.adler32
	}
	a.sendInit(p)
}

// handshakeAnswered credits the path of the last INIT or COOKIE ECHO.
func (a *Association) handshakeAnswered(p *path) {
	if !a.opening.resent { // RFC 9260 §6.3.1 C5
		p.rto.measure(a.e.now-a.opening.sentAt, a.params)
	}
	a.opening.resent, a.errors = false, 0
	a.revive(p)
}

// handleInitAck is RFC 9260 §5.1 C.
func (a *Association) handleInitAck(d *Datagram, c codec.Chunk) {
	e := a.e
	e.counters[inCtrlChunks]++
	if a.state != CookieWait { // RFC 9260 §5.2.3
		e.counters[dropBadState]++
		return
	}
	in := e.parseInit(c, d.Remote)
	if in == nil {
		return
	}
	if !slices.ContainsFunc(in.addrs.slice(), func(addr netip.Addr) bool { return a.pathTo(addr) >= 0 }) {
		e.counters[dropBadAddress]++ // RFC 9260 §5.1.2 D
		return
	}
	a.adler32 = d.Adler32
	switch {
	case in.refusal != 0:
	case len(in.cookie) == 0:
		in.refusal, in.detail = codec.CauseMissingParam, missingCookie
	case len(in.cookie) > maxPeerCookie:
		e.counters[dropMessageLimit]++
		in.refusal = codec.CauseOutOfResource
	case !a.learnAddrs(in.addrs.slice(), d):
		in.refusal = codec.CauseOutOfResource
	}
	if in.refusal != 0 {
		a.refuseInitAck(d, in)
		return
	}
	a.adoptPeer(agreeStreams(in.InitFields, a.opening.offer))
	a.opening.cookie = slices.Clone(in.cookie)
	a.state = CookieEchoed
	// The source may be unconfirmed (RFC 9260 §5.4); where the INIT went is not.
	p := &a.paths[a.controlPath]
	if from := &a.paths[a.pathTo(d.Remote)]; from.confirmed {
		p, from.udpPort = from, d.UDPPort
	}
	if !p.local.IsValid() && p.remote == d.Remote {
		p.local = d.Local
	}
	a.handshakeAnswered(p)
	a.sendCookieEcho(p, in.unknown[:in.unknownCount])
}

// missingCookie is the value of a Missing Mandatory Parameter cause.
var missingCookie = []byte{0, 0, 0, 1, 0, byte(codec.ParamStateCookie)}

func (a *Association) refuseInitAck(d *Datagram, in *peerInit) {
	if in.Tag == 0 { // RFC 9260 §3.3.3
		a.e.replyStray(d, a.localTag, codec.TypeAbort, codec.FlagReflected, in.refusal, nil)
	} else {
		a.e.refuse(d, in.Tag, in.refusal, in.detail)
	}
	if in.Tag != 0 && in.OutStreams != 0 && in.InStreams != 0 && in.Window < minWindow {
		return // RFC 9260 §3.3.3: this fault alone leaves the state as it is
	}
	reason := Violation
	if in.refusal == codec.CauseOutOfResource {
		reason = OverLimit
	}
	a.close(Event{Reason: reason, Cause: uint16(in.refusal)})
}

// learnAddrs adds the peer's other addresses to those we dialed. It fails if
// there are too many, or another association has one.
func (a *Association) learnAddrs(addrs []netip.Addr, d *Datagram) bool {
	had := len(a.paths)
	for _, addr := range addrs {
		if a.pathTo(addr) < 0 {
			a.addPath(addr, netip.Addr{}, d.UDPPort, false)
		}
	}
	if len(a.paths) > maxPaths || !a.e.endpoint.claim(a, a.paths[had:]) {
		a.e.counters[dropAddressLimit]++
		a.paths = a.paths[:had]
		return false
	}
	return true
}

// forgetAddrs keeps only the addresses that we dialed.
func (a *Association) forgetAddrs() {
	a.e.endpoint.disclaim(a, a.paths[a.opening.dialed:])
	a.paths = a.paths[:a.opening.dialed]
}

// establishOpened is RFC 9260 §5.1 E.
func (a *Association) establishOpened() {
	a.handshakeAnswered(&a.paths[a.controlPath])
	a.e.counters[activeEstabs]++
	a.establish()
}

// handleStaleCookie starts again and asks for a longer life (RFC 9260 §5.2.6 3).
func (a *Association) handleStaleCookie(c codec.Cause) {
	o := a.opening
	if o.stale++; o.stale > a.params.MaxInitRetransmits {
		a.close(Event{Reason: Unreachable, Cause: uint16(codec.CauseStaleCookie)})
		return
	}
	late := time.Second
	if us, _ := c.Staleness(); us != 0 {
		late = min(late, time.Duration(us)*time.Microsecond)
	}
	o.preservative = a.e.now - o.sentAt + late
	o.cookie, o.resent = nil, true
	a.forgetAddrs()
	// The error may be a late one, and the peer established. Under a new tag it
	// sees a restart; under the old one it would drop every cookie.
	a.e.table.unlink(a)
	a.localTag = a.e.drawTag(a.e.shard)
	a.e.table.link(a)
	a.state, a.peerTag, a.tieTags, a.errors, o.offer.Tag = CookieWait, 0, 0, 0, a.localTag
	a.sendInit(&a.paths[a.controlPath])
}
