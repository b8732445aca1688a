package assoc

import (
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
)

// cookie is all that an association is built from (RFC 9260 §5.1.3). A cookie
// may outlive its process in a take-over, so the layout is fixed.
type cookie struct {
	created, life         time.Duration
	tieTags               uint64
	localPort, remotePort uint16
	localTag              codec.Tag
	localTSN              codec.TSN
	// peer has the stream counts as agreed, seen from the peer's side.
	peer codec.InitFields
	// addrs starts with the address that the INIT ACK went to.
	addrs addrList
}

const (
	cookieFixedLen = 52
	cookieMACLen   = 16
	maxCookieLen   = cookieFixedLen + maxPaths*17 + 3 + sha256.Size
)

// cookieJar signs and checks cookies. The key changes every keyLife. Each is
// derived from the endpoint's secret, so shards agree on it without talking.
type cookieJar struct {
	secret [32]byte
	macs   [2]hash.Hash
	epochs [2]time.Duration
	buf    [maxCookieLen]byte
	sum    [sha256.Size]byte
}

func (j *cookieJar) mac(created time.Duration, body []byte) []byte {
	epoch := created / keyLife
	i := epoch & 1
	if j.macs[i] == nil || j.epochs[i] != epoch {
		derive := hmac.New(sha256.New, j.secret[:])
		derive.Write(be.AppendUint64(nil, uint64(epoch)))
		j.macs[i], j.epochs[i] = hmac.New(sha256.New, derive.Sum(nil)), epoch
	}
	m := j.macs[i]
	m.Reset()
	m.Write(body)
	return m.Sum(j.sum[:0])[:cookieMACLen]
}

// seal returns the signed cookie, valid until the next call.
func (j *cookieJar) seal(c *cookie) []byte {
	b := be.AppendUint64(j.buf[:0], uint64(c.created))
	b = be.AppendUint64(b, uint64(c.life))
	b = be.AppendUint64(b, c.tieTags)
	b = be.AppendUint16(be.AppendUint16(b, c.localPort), c.remotePort)
	b = be.AppendUint32(be.AppendUint32(b, uint32(c.localTag)), uint32(c.localTSN))
	b = be.AppendUint32(be.AppendUint32(b, uint32(c.peer.Tag)), uint32(c.peer.TSN))
	b = be.AppendUint32(b, c.peer.Window)
	b = be.AppendUint16(be.AppendUint16(b, c.peer.OutStreams), c.peer.InStreams)
	for _, a := range c.addrs.slice() {
		v, n := a.As16(), a.BitLen()/8
		b = append(append(b, byte(n)), v[16-n:]...)
	}
	for len(b)%4 != 0 { // no peer can mistake padding for part of the cookie
		b = append(b, 0)
	}
	return append(b, j.mac(c.created, b)...)
}

// open checks the signature and fills c (RFC 9260 §5.1.5 1 and 2).
func (j *cookieJar) open(b []byte, now time.Duration, c *cookie) bool {
	if len(b) < cookieFixedLen+cookieMACLen || len(b) > maxCookieLen {
		return false
	}
	b, mac := b[:len(b)-cookieMACLen], b[len(b)-cookieMACLen:]
	c.created = time.Duration(be.Uint64(b))
	// Another shard's clock may be a little ahead of ours.
	if c.created < 0 || c.created/keyLife < now/keyLife-1 || c.created > now+time.Second {
		return false
	}
	if !hmac.Equal(mac, j.mac(c.created, b)) {
		return false
	}
	c.life, c.tieTags = time.Duration(be.Uint64(b[8:])), be.Uint64(b[16:])
	c.localPort, c.remotePort = be.Uint16(b[24:]), be.Uint16(b[26:])
	c.localTag, c.localTSN = codec.Tag(be.Uint32(b[28:])), codec.TSN(be.Uint32(b[32:]))
	c.peer = codec.InitFields{
		Tag: codec.Tag(be.Uint32(b[36:])), TSN: codec.TSN(be.Uint32(b[40:])), Window: be.Uint32(b[44:]),
		OutStreams: be.Uint16(b[48:]), InStreams: be.Uint16(b[50:]),
	}
	c.addrs.n = 0
	for b = b[cookieFixedLen:]; len(b) > 0 && b[0] != 0; b = b[1+b[0]:] {
		a, _ := netip.AddrFromSlice(b[1 : 1+b[0]])
		c.addrs.add(a)
	}
	return true
}
