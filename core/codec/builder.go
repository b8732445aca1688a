package codec

import "net/netip"

// Builder writes a packet into a buffer that it does not own. A chunk is begun
// by Chunk or Init and grows with each parameter or cause that follows; lengths
// and padding are right after every call. A call that does not fit writes
// nothing and returns false.
type Builder struct {
	buf   []byte // what is written; the capacity is the limit
	chunk int    // where the last chunk starts
}

// Reset starts a packet in buf, with a zero checksum. Only a buffer of HeaderLen
// bytes or more has room for it.
func (b *Builder) Reset(buf []byte, src, dst uint16, tag Tag) bool {
	b.buf, b.chunk = buf[:0:len(buf)&^3], 0
	h := b.grow(HeaderLen)
	if h == nil {
		b.buf = nil
		return false
	}
	be.PutUint64(h, uint64(src)<<48|uint64(dst)<<32|uint64(tag))
	be.PutUint32(h[8:], 0)
	return true
}

// Bytes returns the packet so far.
func (b *Builder) Bytes() []byte { return b.buf }

// Room returns how many more bytes fit.
func (b *Builder) Room() int { return cap(b.buf) - len(b.buf) }

// Empty reports whether the packet has no chunk yet.
func (b *Builder) Empty() bool { return len(b.buf) <= HeaderLen }

// grow appends n bytes, at least one, and zeroed padding, and returns the n.
func (b *Builder) grow(n int) []byte {
	at, end := len(b.buf), len(b.buf)+Pad(n)
	if end > cap(b.buf) || n > 0xffff {
		return nil
	}
	b.buf = b.buf[:end]
	be.PutUint32(b.buf[end-4:], 0)
	return b.buf[at : at+n]
}

// begin starts a chunk with a value of n bytes and returns the whole chunk.
func (b *Builder) begin(t ChunkType, f Flags, n int) []byte {
	at := len(b.buf)
	c := b.grow(ChunkHeaderLen + n)
	if c != nil {
		b.chunk = at
		be.PutUint32(c, uint32(t)<<24|uint32(f)<<16|uint32(len(c)))
	}
	return c
}

// Chunk adds a chunk of any type with the given value.
func (b *Builder) Chunk(t ChunkType, f Flags, value []byte) bool {
	c := b.begin(t, f, len(value))
	if c != nil {
		copy(c[ChunkHeaderLen:], value)
	}
	return c != nil
}

// Data adds a DATA chunk.
func (b *Builder) Data(f Flags, tsn TSN, stream uint16, ssn SSN, ppid uint32, payload []byte) bool {
	at, n := len(b.buf), DataHeaderLen+len(payload)
	end := at + Pad(n)
	if end > cap(b.buf) || n > 0xffff {
		return false
	}
	b.buf, b.chunk = b.buf[:end], at
	c := b.buf[at:end]
	if n%4 != 0 {
		be.PutUint32(c[len(c)-4:], 0)
	}
	head := (*[DataHeaderLen]byte)(c)
	be.PutUint64(head[:], uint64(f)<<48|uint64(n)<<32|uint64(tsn))
	be.PutUint64(head[8:], uint64(stream)<<48|uint64(ssn)<<32|uint64(ppid))
	copy(c[DataHeaderLen:], payload)
	return true
}

// Init begins an INIT or INIT ACK chunk.
func (b *Builder) Init(t ChunkType, f InitFields) bool {
	c := b.begin(t, 0, InitHeaderLen-ChunkHeaderLen)
	if c == nil {
		return false
	}
	be.PutUint32(c[4:], uint32(f.Tag))
	be.PutUint32(c[8:], f.Window)
	be.PutUint16(c[12:], f.OutStreams)
	be.PutUint16(c[14:], f.InStreams)
	be.PutUint32(c[16:], uint32(f.TSN))
	return true
}

// Gap is a run of received TSNs, both ends included.
type Gap struct{ First, Last TSN }

// Sack adds a SACK chunk with as many of the gaps, and then of the duplicates,
// as fit. The gaps lie in rising order within 65,535 of cum.
func (b *Builder) Sack(cum TSN, window uint32, gaps []Gap, duplicates []TSN) bool {
	room := max(min(b.Room(), 0xffff)-SackHeaderLen, 0) / 4
	gaps = gaps[:min(len(gaps), room)]
	duplicates = duplicates[:min(len(duplicates), room-len(gaps))]
	c := b.begin(TypeSack, 0, SackHeaderLen-ChunkHeaderLen+4*(len(gaps)+len(duplicates)))
	if c == nil {
		return false
	}
	be.PutUint64(c[4:], uint64(cum)<<32|uint64(window))
	be.PutUint32(c[12:], uint32(len(gaps))<<16|uint32(len(duplicates)))
	c = c[SackHeaderLen:]
	for _, g := range gaps {
		be.PutUint32(c, uint32(g.First-cum)<<16|uint32(g.Last-cum))
		c = c[4:]
	}
	for i, t := range duplicates {
		be.PutUint32(c[4*i:], uint32(t))
	}
	return true
}

// Shutdown adds a SHUTDOWN chunk.
func (b *Builder) Shutdown(cum TSN) bool {
	var v [4]byte
	be.PutUint32(v[:], uint32(cum))
	return b.Chunk(TypeShutdown, 0, v[:])
}

// Padding adds a padding chunk that makes the packet size bytes long.
func (b *Builder) Padding(size int) bool {
	n := size&^3 - len(b.buf) - ChunkHeaderLen
	if n < 0 {
		return false
	}
	c := b.begin(TypePad, 0, n)
	if c != nil {
		clear(c[ChunkHeaderLen:])
	}
	return c != nil
}

// Param adds a parameter to the last chunk.
func (b *Builder) Param(t ParamType, value []byte) bool {
	// RFC 9260 §3.2: the chunk's length counts all padding but the last.
	length := len(b.buf) - b.chunk + 4 + len(value)
	if b.Empty() || length > 0xffff {
		return false
	}
	p := b.grow(4 + len(value))
	if p == nil {
		return false
	}
	be.PutUint32(p, uint32(t)<<16|uint32(len(p)))
	copy(p[4:], value)
	be.PutUint16(b.buf[b.chunk+2:], uint16(length))
	return true
}

// Addr adds an IPv4 Address or IPv6 Address parameter to the last chunk.
func (b *Builder) Addr(a netip.Addr) bool {
	v := a.As16()
	if a.Unmap().Is4() { // RFC 9260 §3.3.2.1.2
		return b.Param(ParamIPv4, v[12:])
	}
	return b.Param(ParamIPv6, v[:])
}

// Cause adds an error cause to the last chunk, an ABORT or an ERROR.
func (b *Builder) Cause(code CauseCode, value []byte) bool { return b.Param(ParamType(code), value) }
