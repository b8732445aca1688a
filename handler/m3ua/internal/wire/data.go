package wire

// MaxPayload is the most user data that a Protocol Data parameter can hold.
const MaxPayload = 1<<16 - 1 - 4 - labelLen

// DataOverhead is the most that a DATA message adds to its payload.
const DataOverhead = len(Head{}.bytes) + 4 + labelLen + 4 + 8

// Data is a view of a DATA message, for the relay.
type Data struct {
	Appearance, Context Optional
	// Protocol is the routing label and the user data.
	Protocol ProtocolData
}

// ProtocolData is the checked value of that parameter.
type ProtocolData []byte

// OPC is the originating point code.
func (p ProtocolData) OPC() uint32 { return be.Uint32(p) }

// DPC is the destination point code.
func (p ProtocolData) DPC() uint32 { return be.Uint32(p[4:]) }

// Rest returns the label's other fields.
func (p ProtocolData) Rest() (si, ni, priority, sls uint8) { return p[8], p[9], p[10], p[11] }

// Payload is the user part's message.
func (p ProtocolData) Payload() []byte { return p[labelLen:] }

// Parse fills a zero d and allocates nothing. It succeeds exactly when [Parse]
// finds a DATA message with no fault.
func (d *Data) Parse(b []byte) bool {
	const mask, want = 0xff00ffff, version<<24 | uint32(DATA)
	if len(b) < headerLen+4+labelLen || be.Uint32(b)&mask != want {
		return false
	}
	// Nearly all traffic is a routing context and the protocol data.
	if len(b) >= 32 && be.Uint32(b[8:]) == uint32(TagContext)<<16|8 && Tag(be.Uint16(b[16:])) == TagProtocolData {
		end := 16 + int(be.Uint16(b[18:]))
		if int(be.Uint32(b[4:])) == len(b) && pad(end) == len(b) && end >= 32 {
			d.Context.Value, d.Context.Set, d.Protocol = be.Uint32(b[12:]), true, b[20:end]
			return true
		}
	}
	return d.walk(b)
}

func (d *Data) walk(b []byte) bool {
	var correlation Optional
	b, ok := body(b)
	for ok && len(b) > 0 {
		var (
			tag Tag
			v   []byte
		)
		switch tag, v, b, ok = next(b); tag {
		case TagProtocolData:
			d.Protocol, ok = v, len(v) >= labelLen && d.Protocol == nil
		case TagContext:
			ok = d.Context.read(v)
		case TagAppearance:
			ok = d.Appearance.read(v)
		case TagCorrelation:
			ok = correlation.read(v)
		default:
			ok = ok && !tag.defined()
		}
	}
	return ok && d.Protocol != nil
}

// Head is the start of every DATA message toward one routing context.
type Head struct {
	bytes [headerLen + 16]byte
	n     uint8
}

// NewHead returns the head that has these parameters.
func NewHead(appearance, context Optional) (h Head) {
	h.n = uint8(copy(h.bytes[:], New(DATA).Optional(TagAppearance, appearance).Optional(TagContext, context)))
	return h
}

// Label packs the fields of a routing label that follow the point codes.
func Label(si, ni, priority, sls uint8) uint32 {
	return uint32(si)<<24 | uint32(ni)<<16 | uint32(priority)<<8 | uint32(sls)
}

// Put writes a DATA message at the start of buf, which has room for the payload
// and DataOverhead. The payload is at most MaxPayload.
func (h *Head) Put(buf []byte, opc, dpc, label uint32, payload []byte) Builder {
	*(*[len(h.bytes)]byte)(buf) = h.bytes
	at, n := int(h.n), 4+labelLen+len(payload)
	end := at + pad(n)
	be.PutUint32(buf[4:], uint32(end))
	be.PutUint32(buf[end-4:], 0)
	p := buf[at:end]
	be.PutUint64(p, uint64(TagProtocolData)<<48|uint64(n)<<32|uint64(opc))
	be.PutUint64(p[8:], uint64(dpc)<<32|uint64(label))
	copy(p[16:], payload)
	return buf[:end]
}
