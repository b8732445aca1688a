// Package wire reads and writes the messages of RFC 4666 §3.
package wire

// PPID is M3UA's payload protocol identifier.
const PPID = 3

// Kind is a message's class, in the high byte, and its type.
type Kind uint16

// The messages of RFC 4666 §3.1.2.
const (
	ERR            Kind = 0x0000
	NTFY           Kind = 0x0001
	DATA           Kind = 0x0101
	DUNA           Kind = 0x0201
	DAVA           Kind = 0x0202
	DAUD           Kind = 0x0203
	SCON           Kind = 0x0204
	DUPU           Kind = 0x0205
	DRST           Kind = 0x0206
	ASPUp          Kind = 0x0301
	ASPDown        Kind = 0x0302
	BEAT           Kind = 0x0303
	ASPUpAck       Kind = 0x0304
	ASPDownAck     Kind = 0x0305
	BEATAck        Kind = 0x0306
	ASPActive      Kind = 0x0401
	ASPInactive    Kind = 0x0402
	ASPActiveAck   Kind = 0x0403
	ASPInactiveAck Kind = 0x0404
	RegReq         Kind = 0x0901
	RegRsp         Kind = 0x0902
	DeregReq       Kind = 0x0903
	DeregRsp       Kind = 0x0904
	// Unknown stands for a message that is too short to have a kind.
	Unknown Kind = 0xffff
)

// Tag names a parameter (RFC 4666 §3.2).
type Tag uint16

// The parameters.
const (
	TagInfo         Tag = 0x0004
	TagContext      Tag = 0x0006
	TagDiagnostic   Tag = 0x0007
	TagBeat         Tag = 0x0009
	TagMode         Tag = 0x000b
	TagError        Tag = 0x000c
	TagStatus       Tag = 0x000d
	TagASPID        Tag = 0x0011
	TagAffected     Tag = 0x0012
	TagCorrelation  Tag = 0x0013
	TagAppearance   Tag = 0x0200
	TagUserCause    Tag = 0x0204
	TagCongestion   Tag = 0x0205
	TagConcerned    Tag = 0x0206
	TagKey          Tag = 0x0207
	TagRegResult    Tag = 0x0208
	TagDeregResult  Tag = 0x0209
	TagKeyID        Tag = 0x020a
	TagDPC          Tag = 0x020b
	TagServices     Tag = 0x020c
	TagOPCs         Tag = 0x020e
	TagProtocolData Tag = 0x0210
	TagRegStatus    Tag = 0x0212
	TagDeregStatus  Tag = 0x0213
)

// Code is an error code (RFC 4666 §3.8.1), or OK.
type Code uint32

// The error codes.
const (
	OK                  Code = 0x00
	InvalidVersion      Code = 0x01
	UnsupportedClass    Code = 0x03
	UnsupportedType     Code = 0x04
	UnsupportedMode     Code = 0x05
	UnexpectedMessage   Code = 0x06
	ProtocolError       Code = 0x07
	InvalidStream       Code = 0x09
	ManagementBlocking  Code = 0x0d
	ASPIDRequired       Code = 0x0e
	InvalidASPID        Code = 0x0f
	InvalidValue        Code = 0x11
	FieldError          Code = 0x12
	UnexpectedParameter Code = 0x13
	StatusUnknown       Code = 0x14
	InvalidAppearance   Code = 0x15
	MissingParameter    Code = 0x16
	InvalidContext      Code = 0x19
	NoConfiguredAS      Code = 0x1a
)

var codeNames = map[Code]string{
	InvalidVersion: "invalid_version", UnsupportedClass: "unsupported_message_class",
	UnsupportedType: "unsupported_message_type", UnsupportedMode: "unsupported_traffic_mode",
	UnexpectedMessage: "unexpected_message", ProtocolError: "protocol_error",
	InvalidStream: "invalid_stream_identifier", ManagementBlocking: "management_blocking",
	ASPIDRequired: "asp_identifier_required", InvalidASPID: "invalid_asp_identifier",
	InvalidValue: "invalid_parameter_value", FieldError: "parameter_field_error",
	UnexpectedParameter: "unexpected_parameter", StatusUnknown: "destination_status_unknown",
	InvalidAppearance: "invalid_network_appearance", MissingParameter: "missing_parameter",
	InvalidContext: "invalid_routing_context", NoConfiguredAS: "no_configured_as",
}

// String is one of a fixed set of words, fit for a metric's label.
func (c Code) String() string {
	if name, ok := codeNames[c]; ok {
		return name
	}
	return "unknown"
}

// The values of a NTFY's Status parameter: type and information.
const (
	ASInactive       = 1<<16 | 2
	ASActive         = 1<<16 | 3
	ASPending        = 1<<16 | 4
	InsufficientASPs = 2<<16 | 1
	AlternateASP     = 2<<16 | 2
	ASPFailure       = 2<<16 | 3
)

// The causes of a DUPU.
const (
	Unequipped   = 1
	Inaccessible = 2
)

// RegStatus is the outcome of a registration (RFC 4666 §3.6.2).
type RegStatus uint32

// The outcomes of a registration.
const (
	Registered RegStatus = iota
	RegUnknown
	RegInvalidDPC
	RegInvalidAppearance
	RegInvalidKey
	RegDenied
	RegNotUnique
	RegNotProvisioned
	RegNoResources
	RegUnsupportedField
	RegUnsupportedMode
	RegChangeRefused
	RegAlready
)

func (s RegStatus) String() string {
	names := [...]string{"registered", "unknown error", "invalid DPC", "invalid network appearance",
		"invalid routing key", "permission denied", "cannot support unique routing", "routing key not provisioned",
		"insufficient resources", "unsupported key field", "unsupported traffic mode", "key change refused", "already registered"}
	if s >= RegStatus(len(names)) {
		s = RegUnknown
	}
	return names[s]
}

// The outcomes of a deregistration (RFC 4666 §3.6.4).
const (
	Deregistered        = 0
	DeregInvalidContext = 2
	DeregDenied         = 3
	DeregNotRegistered  = 4
	DeregActive         = 5
)
