package codec

// ChunkType is the first byte of a chunk.
type ChunkType uint8

// The chunk types of RFC 9260 §3.2, and the padding chunk that path MTU probes
// carry (RFC 8899 §6.2).
const (
	TypeData             ChunkType = 0
	TypeInit             ChunkType = 1
	TypeInitAck          ChunkType = 2
	TypeSack             ChunkType = 3
	TypeHeartbeat        ChunkType = 4
	TypeHeartbeatAck     ChunkType = 5
	TypeAbort            ChunkType = 6
	TypeShutdown         ChunkType = 7
	TypeShutdownAck      ChunkType = 8
	TypeError            ChunkType = 9
	TypeCookieEcho       ChunkType = 10
	TypeCookieAck        ChunkType = 11
	TypeShutdownComplete ChunkType = 14
	TypePad              ChunkType = 0x84
)

// Action tells a receiver that does not know the type what to do.
func (t ChunkType) Action() Action { return Action(t >> 6) }

// Flags is the second byte of a chunk.
type Flags uint8

// The flags of DATA, and the T bit of ABORT and SHUTDOWN COMPLETE.
const (
	FlagEnd       Flags = 1
	FlagBegin     Flags = 2
	FlagUnordered Flags = 4
	FlagImmediate Flags = 8
	FlagReflected Flags = 1
)

// Chunk is a view of one chunk, header included and final padding left out.
// COOKIE ECHO is its Value; COOKIE ACK, SHUTDOWN ACK and SHUTDOWN COMPLETE are a
// header alone. The other types have a view of their own.
type Chunk []byte

// Type returns the chunk's type.
func (c Chunk) Type() ChunkType { return ChunkType(c[0]) }

// Flags returns the chunk's flags.
func (c Chunk) Flags() Flags { return Flags(c[1]) }

// Value returns what follows the header.
func (c Chunk) Value() []byte { return c[ChunkHeaderLen:] }

// Causes returns the error causes of an ABORT or ERROR chunk.
func (c Chunk) Causes() Causes { return Causes(c.Value()) }

// HeartbeatInfo returns the sender's data in a HEARTBEAT or HEARTBEAT ACK chunk.
func (c Chunk) HeartbeatInfo() ([]byte, bool) {
	p, _ := Params(c.Value()).Next()
	if p == nil || p.Type() != ParamHeartbeatInfo {
		return nil, false
	}
	return p.Value(), true
}

// Shutdown returns the cumulative TSN ack of a SHUTDOWN chunk.
func (c Chunk) Shutdown() (TSN, bool) {
	v, ok := word(c.Value())
	return TSN(v), ok
}

// Data is a view of a DATA chunk.
type Data []byte

// Data checks that the chunk holds a DATA header. The payload may be empty.
func (c Chunk) Data() (Data, bool) { return Data(c), len(c) >= DataHeaderLen }

// Flags returns the I, U, B and E bits.
func (d Data) Flags() Flags { return Flags(d[1]) & 0xf }

// TSN returns the transmission sequence number.
func (d Data) TSN() TSN { return TSN(be.Uint32(d[4:])) }

// Stream returns the stream identifier.
func (d Data) Stream() uint16 { return be.Uint16(d[8:]) }

// SSN returns the stream sequence number.
func (d Data) SSN() SSN { return SSN(be.Uint16(d[10:])) }

// PPID returns the payload protocol identifier, read as big-endian.
func (d Data) PPID() uint32 { return be.Uint32(d[12:]) }

// Payload returns the user data, with no capacity beyond it.
func (d Data) Payload() []byte { return d[DataHeaderLen:len(d):len(d)] }

// InitFields is the fixed part of INIT and INIT ACK.
type InitFields struct {
	Tag                   Tag
	Window                uint32
	OutStreams, InStreams uint16
	TSN                   TSN
}

// Init reads an INIT or INIT ACK chunk.
func (c Chunk) Init() (InitFields, Params, bool) {
	if len(c) < InitHeaderLen {
		return InitFields{}, nil, false
	}
	return InitFields{
		Tag:        Tag(be.Uint32(c[4:])),
		Window:     be.Uint32(c[8:]),
		OutStreams: be.Uint16(c[12:]),
		InStreams:  be.Uint16(c[14:]),
		TSN:        TSN(be.Uint32(c[16:])),
	}, Params(c[InitHeaderLen:]), true
}

// Sack is a view of a SACK chunk.
type Sack []byte

// Sack checks that the chunk holds the gap blocks and duplicates that it counts.
func (c Chunk) Sack() (Sack, bool) {
	s := Sack(c)
	return s, len(s) >= SackHeaderLen && len(s) >= SackHeaderLen+4*(s.Gaps()+s.Duplicates())
}

// CumTSNAck returns the cumulative TSN ack.
func (s Sack) CumTSNAck() TSN { return TSN(be.Uint32(s[4:])) }

// Window returns a_rwnd.
func (s Sack) Window() uint32 { return be.Uint32(s[8:]) }

// Gaps returns the number of gap ack blocks.
func (s Sack) Gaps() int { return int(be.Uint16(s[12:])) }

// Duplicates returns the number of duplicate TSNs.
func (s Sack) Duplicates() int { return int(be.Uint16(s[14:])) }

// Gap returns block i, below Gaps, as offsets from the cumulative TSN ack.
func (s Sack) Gap(i int) (start, end uint16) {
	b := s[SackHeaderLen+4*i:]
	return be.Uint16(b), be.Uint16(b[2:])
}

// Duplicate returns duplicate TSN i, below Duplicates.
func (s Sack) Duplicate(i int) TSN { return TSN(be.Uint32(s[SackHeaderLen+4*(s.Gaps()+i):])) }

func word(b []byte) (uint32, bool) {
	if len(b) < 4 {
		return 0, false
	}
	return be.Uint32(b), true
}
