package assoc

import (
	"net/netip"
	"slices"

	"github.com/linkset-gw/linkset/core/codec"
)

// addrList is a peer's addresses, in fixed space.
type addrList struct {
	n     int
	addrs [maxPaths]netip.Addr
}

func (l *addrList) slice() []netip.Addr { return l.addrs[:l.n] }

// add reports false when the list is full.
func (l *addrList) add(a netip.Addr) bool {
	if slices.Contains(l.slice(), a) {
		return true
	}
	if l.n == len(l.addrs) {
		return false
	}
	l.addrs[l.n] = a
	l.n++
	return true
}

// peerInit is a parsed INIT or INIT ACK. Its slices borrow the packet.
type peerInit struct {
	codec.InitFields
	// addrs starts with the packet's source.
	addrs      addrList
	ipv4, ipv6 bool
	// preservative is the extra cookie life that the peer asks for, in ms.
	preservative uint32
	cookie       []byte
	// unknown holds unknownCount parameters that the peer wants reported.
	unknown      [8]codec.Param
	unknownCount int
	// refusal, if not zero, is the cause to abort with, and detail its value.
	refusal codec.CauseCode
	detail  []byte
}

// parseInit fills e.peer, or returns nil for a chunk too short to answer.
func (e *Engine) parseInit(c codec.Chunk, source netip.Addr) *peerInit {
	fields, params, ok := c.Init()
	if !ok {
		e.counters[dropMalformed]++
		return nil
	}
	in := &e.peer
	in.InitFields, in.ipv4, in.ipv6 = fields, true, true
	in.preservative, in.cookie, in.unknownCount, in.refusal, in.detail = 0, nil, 0, 0, nil
	in.addrs.n = 0
	in.addrs.add(source) // RFC 9260 §5.1.2 A and C
	// RFC 9260 §3.3.2 and §3.3.3
	if in.Tag == 0 || in.Window < minWindow || in.OutStreams == 0 || in.InStreams == 0 {
		in.refusal = codec.CauseInvalidParam
	}
	for reading, reported := true, 0; len(params) > 0 && in.refusal == 0; {
		var p codec.Param
		switch p, params = params.Next(); {
		case p == nil:
			in.refusal = codec.CauseProtocolViolation
		case p.Type() == codec.ParamStateCookie:
			// RFC 9260 §3.2.1 wants a COOKIE ECHO even after an unknown parameter
			// has stopped the reading, and that takes the cookie.
			in.cookie = p.Value()
		case reading && !in.read(p):
			action := p.Type().Action()
			if reported += len(p); action.Report() && reported <= maxReport && in.unknownCount < len(in.unknown) {
				in.unknown[in.unknownCount] = p
				in.unknownCount++
			} else {
				reported -= len(p)
			}
			reading = action.Skip()
		}
	}
	for _, a := range in.addrs.slice() { // RFC 9260 §5.1.2: what it uses, it supports
		in.ipv4, in.ipv6 = in.ipv4 || a.Is4(), in.ipv6 || a.Is6()
	}
	if in.refusal == codec.CauseOutOfResource {
		e.counters[dropAddressLimit]++
	} else if in.refusal != 0 {
		e.counters[dropMalformed]++
	}
	return in
}

// read takes in one parameter, and reports whether its type is known.
func (in *peerInit) read(p codec.Param) bool {
	switch p.Type() {
	case codec.ParamIPv4, codec.ParamIPv6:
		a, ok := p.Addr()
		if a = a.Unmap(); !ok {
			in.refusal, in.detail = codec.CauseUnresolvableAddress, p
		} else if reachable(a, in.addrs.addrs[0]) && !in.addrs.add(a) {
			in.refusal = codec.CauseOutOfResource
		}
	case codec.ParamHostName: // RFC 9260 §5.1.2 B
		in.refusal, in.detail = codec.CauseUnresolvableAddress, p
	case codec.ParamAddressTypes:
		in.ipv4, in.ipv6 = p.AddressTypes()
	case codec.ParamCookiePreservative:
		in.preservative, _ = p.CookieIncrement()
	case codec.ParamUnrecognized: // we offer no extension, so none can be missed
	default:
		return false
	}
	return true
}

// reachable reports whether a listed address means the same to both ends, one
// of which is at peer.
func reachable(listed, peer netip.Addr) bool {
	return listed.IsGlobalUnicast() || listed.IsLoopback() && peer.IsLoopback()
}

// listable returns the addresses that we offer to a new peer.
func (e *Engine) listable() []netip.Addr {
	addrs := e.routes.Addrs()
	return addrs[:min(len(addrs), maxPaths-1)]
}

// listAddrs adds our addresses to an INIT or INIT ACK that goes from source to
// peer. A lone address is left to the IP header, which suits NAT.
func listAddrs(b *codec.Builder, locals []netip.Addr, source, peer netip.Addr, ipv4, ipv6 bool) {
	wanted := func(l netip.Addr) bool { return reachable(l, peer) && (ipv4 && l.Is4() || ipv6 && l.Is6()) }
	if !slices.ContainsFunc(locals, func(l netip.Addr) bool { return l != source && wanted(l) }) {
		return
	}
	for _, l := range locals {
		if wanted(l) {
			b.Addr(l)
		}
	}
}
