package wire

import (
	"encoding/binary"
	"slices"
)

const (
	version   = 1
	headerLen = 8
	labelLen  = 12
)

var be = binary.BigEndian

// Optional is a 32-bit parameter that may be absent.
type Optional struct {
	Value uint32
	Set   bool
}

// Some returns a parameter that is present.
func Some(v uint32) Optional { return Optional{v, true} }

// From returns the parameter that p points to, if any.
func From(p *uint32) Optional {
	if p == nil {
		return Optional{}
	}
	return Some(*p)
}

// Message is a checked message. Its slices point into the bytes parsed.
type Message struct {
	Kind Kind
	Raw  []byte
	// Contexts and Affected are nil when absent. An affected point code has its
	// mask in the high byte.
	Contexts, Affected []uint32

	Appearance, Mode, ASPID, Error, Status        Optional
	UserCause, Congestion, Concerned, Correlation Optional
	Beat, Diagnostic, ProtocolData                []byte
	Keys                                          []Key
	Results                                       []Result
}

// Key is a Routing Key parameter (RFC 4666 §3.6.1).
type Key struct {
	ID                        uint32
	Context, Mode, Appearance Optional
	Groups                    []Group
	// Fault is set if the parameters alone show that the key must be refused.
	Fault RegStatus
}

// Group is one DPC of a Key. Point codes have their mask in the high byte.
type Group struct {
	DPC      uint32
	Services []byte
	OPCs     []uint32
}

// Result is the outcome of one registration or deregistration.
type Result struct{ ID, Status, Context uint32 }

// syntax lists the parameters of a message, beside the INFO String.
type syntax struct {
	name      string
	mandatory []Tag
	optional  []Tag
}

var (
	ssnmNeeds = []Tag{TagAffected}
	ssnmTakes = []Tag{TagAppearance, TagContext}

	syntaxes = map[Kind]syntax{
		ERR:            {"err", []Tag{TagError}, []Tag{TagContext, TagAppearance, TagAffected, TagDiagnostic}},
		NTFY:           {"ntfy", []Tag{TagStatus}, []Tag{TagASPID, TagContext}},
		DATA:           {"data", []Tag{TagProtocolData}, []Tag{TagAppearance, TagContext, TagCorrelation}},
		DUNA:           {"duna", ssnmNeeds, ssnmTakes},
		DAVA:           {"dava", ssnmNeeds, ssnmTakes},
		DAUD:           {"daud", ssnmNeeds, ssnmTakes},
		SCON:           {"scon", ssnmNeeds, []Tag{TagAppearance, TagContext, TagConcerned, TagCongestion}},
		DUPU:           {"dupu", []Tag{TagAffected, TagUserCause}, ssnmTakes},
		DRST:           {"drst", ssnmNeeds, ssnmTakes},
		ASPUp:          {"asp_up", nil, []Tag{TagASPID}},
		ASPDown:        {"asp_down", nil, nil},
		BEAT:           {"beat", nil, []Tag{TagBeat}},
		ASPUpAck:       {"asp_up_ack", nil, []Tag{TagASPID}},
		ASPDownAck:     {"asp_down_ack", nil, nil},
		BEATAck:        {"beat_ack", nil, []Tag{TagBeat}},
		ASPActive:      {"asp_active", nil, []Tag{TagMode, TagContext}},
		ASPInactive:    {"asp_inactive", nil, []Tag{TagContext}},
		ASPActiveAck:   {"asp_active_ack", nil, []Tag{TagMode, TagContext}},
		ASPInactiveAck: {"asp_inactive_ack", nil, []Tag{TagContext}},
		RegReq:         {"reg_req", []Tag{TagKey}, nil},
		RegRsp:         {"reg_rsp", []Tag{TagRegResult}, nil},
		DeregReq:       {"dereg_req", []Tag{TagContext}, nil},
		DeregRsp:       {"dereg_rsp", []Tag{TagDeregResult}, nil},
	}
)

// String is one of a fixed set of words, fit for a metric's label.
func (k Kind) String() string {
	if s, ok := syntaxes[k]; ok {
		return s.name
	}
	return "unknown"
}

// defined reports whether RFC 4666 gives the tag a meaning.
func (t Tag) defined() bool {
	switch t {
	case 0x08, 0x0a, 0x0e, 0x0f, 0x10, 0x201, 0x202, 0x203, 0x20d, 0x20f, 0x211:
		return false
	}
	return t >= TagContext && t <= TagCorrelation || t >= TagAppearance && t <= TagDeregStatus
}

func pad(n int) int { return (n + 3) &^ 3 }

// KindOf reads the kind of a message that has not been checked.
func KindOf(b []byte) Kind {
	if len(b) < 4 {
		return Unknown
	}
	return Kind(be.Uint16(b[2:]))
}

// body returns the parameters. Either the length field or the message may leave
// out the final padding (RFC 4666 §3.1.4).
func body(b []byte) ([]byte, bool) {
	n := int(be.Uint32(b[4:]))
	if n < headerLen || pad(n) != pad(len(b)) {
		return nil, false
	}
	return b[headerLen:min(n, len(b))], true
}

// next splits off the first parameter.
func next(b []byte) (t Tag, value, rest []byte, ok bool) {
	if len(b) < 4 {
		return 0, nil, nil, false
	}
	n := int(be.Uint16(b[2:]))
	if n < 4 || n > len(b) {
		return 0, nil, nil, false
	}
	return Tag(be.Uint16(b)), b[4:n], b[min(pad(n), len(b)):], true
}

// Parse checks b and returns the error code that it should draw, if any. Kind
// and Raw are set in either case.
func Parse(b []byte) (Message, Code) {
	m := Message{Kind: KindOf(b), Raw: b}
	if len(b) < headerLen {
		return m, ProtocolError
	}
	if b[0] != version {
		return m, InvalidVersion
	}
	s, ok := syntaxes[m.Kind]
	if class := m.Kind >> 8; !ok && class > ASPActive>>8 && class != RegReq>>8 {
		return m, UnsupportedClass
	} else if !ok {
		return m, UnsupportedType
	}
	params, ok := body(b)
	if !ok {
		return m, ProtocolError
	}
	code := m.parameters(s, params)
	return m, code
}

func (m *Message) parameters(s syntax, b []byte) Code {
	var seen []Tag
	for len(b) > 0 {
		tag, value, rest, ok := next(b)
		if !ok {
			return FieldError
		}
		b = rest
		if !tag.defined() {
			continue // RFC 4666 §3: later versions may add parameters
		}
		repeats := tag >= TagKey && tag <= TagDeregResult
		if again := slices.Contains(seen, tag); again && !repeats {
			return UnexpectedParameter
		} else if !again {
			seen = append(seen, tag)
		}
		if !slices.Contains(s.mandatory, tag) && !slices.Contains(s.optional, tag) {
			return UnexpectedParameter
		}
		if code := m.parameter(tag, value); code != OK {
			return code
		}
	}
	for _, tag := range s.mandatory {
		if !slices.Contains(seen, tag) {
			return MissingParameter
		}
	}
	return OK
}

func (m *Message) parameter(tag Tag, v []byte) Code {
	ok := true
	switch tag {
	case TagContext:
		m.Contexts, ok = words(v)
		ok = ok && (m.Kind != DATA || len(v) == 4)
	case TagAffected:
		m.Affected, ok = words(v)
	case TagBeat:
		m.Beat = v
	case TagDiagnostic:
		m.Diagnostic = v
	case TagProtocolData:
		m.ProtocolData, ok = v, len(v) >= labelLen
	case TagKey:
		return m.key(v)
	case TagRegResult, TagDeregResult:
		return m.result(tag, v)
	default:
		ok = m.scalar(tag).read(v)
	}
	if !ok {
		return FieldError
	}
	return OK
}

func (m *Message) scalar(tag Tag) *Optional {
	switch tag {
	case TagAppearance:
		return &m.Appearance
	case TagMode:
		return &m.Mode
	case TagASPID:
		return &m.ASPID
	case TagError:
		return &m.Error
	case TagStatus:
		return &m.Status
	case TagUserCause:
		return &m.UserCause
	case TagCongestion:
		return &m.Congestion
	case TagConcerned:
		return &m.Concerned
	}
	return &m.Correlation
}

// read sets a parameter that has not been seen before.
func (o *Optional) read(v []byte) bool {
	if len(v) != 4 || o.Set {
		return false
	}
	*o = Some(be.Uint32(v))
	return true
}

func words(v []byte) ([]uint32, bool) {
	if len(v) == 0 || len(v)%4 != 0 {
		return nil, false
	}
	list := make([]uint32, len(v)/4)
	for i := range list {
		list[i] = be.Uint32(v[4*i:])
	}
	return list, true
}

func (m *Message) key(b []byte) Code {
	var (
		k       Key
		id, dpc Optional
		g       Group
	)
	for len(b) > 0 {
		tag, v, rest, ok := next(b)
		if !ok {
			return FieldError
		}
		b = rest
		switch tag {
		case TagKeyID:
			ok = id.read(v)
		case TagContext:
			ok = k.Context.read(v)
		case TagMode:
			ok = k.Mode.read(v)
		case TagAppearance:
			ok = k.Appearance.read(v)
		case TagDPC:
			if dpc.Set {
				k.Groups, g, dpc = append(k.Groups, g), Group{}, Optional{}
			}
			ok = dpc.read(v)
			g.DPC = dpc.Value
		case TagServices:
			g.Services, ok = v, len(v) > 0 && g.Services == nil
		case TagOPCs:
			if ok = g.OPCs == nil; ok {
				g.OPCs, ok = words(v)
			}
		default:
			k.Fault = RegUnsupportedField
		}
		if !ok {
			k.Fault = RegInvalidKey
		}
	}
	if !id.Set {
		return MissingParameter
	}
	if !dpc.Set {
		k.Fault = RegInvalidKey
	}
	k.ID, k.Groups = id.Value, append(k.Groups, g)
	m.Keys = append(m.Keys, k)
	return OK
}

func (m *Message) result(kind Tag, b []byte) Code {
	var id, status, context Optional
	for len(b) > 0 {
		tag, v, rest, ok := next(b)
		switch b = rest; tag {
		case TagKeyID:
			ok = id.read(v)
		case TagRegStatus, TagDeregStatus:
			ok = status.read(v)
		case TagContext:
			ok = context.read(v)
		}
		if !ok {
			return FieldError
		}
	}
	if !status.Set || !context.Set || kind == TagRegResult && !id.Set {
		return MissingParameter
	}
	m.Results = append(m.Results, Result{id.Value, status.Value, context.Value})
	return OK
}
