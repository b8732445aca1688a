package codec

import "net/netip"

// ParamType is the type of a variable-length parameter.
type ParamType uint16

// The parameters of RFC 9260 §3.3.2, §3.3.3 and §3.3.5.
const (
	ParamHeartbeatInfo      ParamType = 1
	ParamIPv4               ParamType = 5
	ParamIPv6               ParamType = 6
	ParamStateCookie        ParamType = 7
	ParamUnrecognized       ParamType = 8
	ParamCookiePreservative ParamType = 9
	ParamHostName           ParamType = 11
	ParamAddressTypes       ParamType = 12
)

// Action tells a receiver that does not know the type what to do.
func (t ParamType) Action() Action { return Action(t >> 14) }

// Params is the unread part of a list of parameters.
type Params []byte

// Next splits off the first parameter, as [Chunks.Next] does a chunk.
func (ps Params) Next() (p Param, rest Params) { return split(ps) }

// Param is a view of one parameter, header included. Heartbeat Info, State
// Cookie, Host Name and Unrecognized Parameter are their Value.
type Param []byte

// Type returns the parameter's type.
func (p Param) Type() ParamType { return ParamType(be.Uint16(p)) }

// Value returns what follows the header.
func (p Param) Value() []byte { return p[4:] }

// Addr reads an IPv4 Address or IPv6 Address parameter.
func (p Param) Addr() (netip.Addr, bool) {
	switch v := p.Value(); {
	case p.Type() == ParamIPv4 && len(v) == 4:
		return netip.AddrFrom4([4]byte(v)), true
	case p.Type() == ParamIPv6 && len(v) == 16:
		return netip.AddrFrom16([16]byte(v)), true
	}
	return netip.Addr{}, false
}

// CookieIncrement reads a Cookie Preservative, in milliseconds.
func (p Param) CookieIncrement() (uint32, bool) { return word(p.Value()) }

// AddressTypes reads a Supported Address Types parameter.
func (p Param) AddressTypes() (ipv4, ipv6 bool) {
	for v := p.Value(); len(v) >= 2; v = v[2:] {
		t := ParamType(be.Uint16(v))
		ipv4 = ipv4 || t == ParamIPv4
		ipv6 = ipv6 || t == ParamIPv6
	}
	return ipv4, ipv6
}
