package codec

// CauseCode is the type of an error cause.
type CauseCode uint16

// The error causes of RFC 9260 §3.3.10.
const (
	CauseInvalidStream CauseCode = iota + 1
	CauseMissingParam
	CauseStaleCookie
	CauseOutOfResource
	CauseUnresolvableAddress
	CauseUnrecognizedChunk
	CauseInvalidParam
	CauseUnrecognizedParams
	CauseNoUserData
	CauseCookieWhileShuttingDown
	CauseRestartWithNewAddresses
	CauseUserAbort
	CauseProtocolViolation
)

// Causes is the unread part of a list of error causes.
type Causes []byte

// Next splits off the first cause, as [Chunks.Next] does a chunk.
func (cs Causes) Next() (c Cause, rest Causes) { return split(cs) }

// Cause is a view of one error cause, header included.
type Cause []byte

// Code returns the cause code.
func (c Cause) Code() CauseCode { return CauseCode(be.Uint16(c)) }

// Value returns what follows the header. For causes 5, 8 and 11 it converts to
// [Params], for cause 6 to [Chunks]; for 12 and 13 it is free-form.
func (c Cause) Value() []byte { return c[4:] }

// Stream reads an Invalid Stream Identifier cause.
func (c Cause) Stream() (uint16, bool) {
	v, ok := word(c.Value())
	return uint16(v >> 16), ok
}

// Staleness reads a Stale Cookie cause, in microseconds.
func (c Cause) Staleness() (uint32, bool) { return word(c.Value()) }

// TSN reads a No User Data cause.
func (c Cause) TSN() (TSN, bool) {
	v, ok := word(c.Value())
	return TSN(v), ok
}

// Missing reads entry i of a Missing Mandatory Parameter cause, if there is one.
func (c Cause) Missing(i int) (ParamType, bool) {
	n, ok := word(c.Value())
	if !ok || i < 0 || i >= int(n) || len(c) < 10+2*i {
		return 0, false
	}
	return ParamType(be.Uint16(c[8+2*i:])), true
}
