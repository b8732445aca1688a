// Package isup builds and parses the five ISUP messages of a basic call
// (ITU-T Q.763), with their mandatory parameters and the calling number.
package isup

import (
	"errors"
	"strconv"
)

// Type is a message type code.
type Type uint8

// The messages of a basic call.
const (
	IAM Type = 0x01 // initial address
	ACM Type = 0x06 // address complete
	ANM Type = 0x09 // answer
	REL Type = 0x0c // release
	RLC Type = 0x10 // release complete
)

func (t Type) String() string {
	switch t {
	case IAM:
		return "IAM"
	case ACM:
		return "ACM"
	case ANM:
		return "ANM"
	case REL:
		return "REL"
	case RLC:
		return "RLC"
	}
	return "type " + strconv.Itoa(int(t))
}

const (
	// MaxCIC is the highest circuit identification code.
	MaxCIC = 1<<12 - 1
	// NormalClearing is the cause of a call that one party ended.
	NormalClearing = 16

	maxDigits      = 32
	callingNumber  = 0x0a // the parameter's code
	international  = 0x04 // nature of address
	planISDN       = 0x10
	networkChecked = 0x03 // screening indicator
	digits         = "0123456789ABCDEF"
)

// ErrMalformed is the error of Header and Parse.
var ErrMalformed = errors.New("isup: message is cut short or a pointer leads outside it")

// Message is an ISUP message, from the CIC on.
type Message struct {
	CIC  uint16
	Type Type
	// Called and Calling are the decimal digits of an IAM's numbers. Calling may
	// be empty.
	Called, Calling string
	// Cause is the cause value of a REL.
	Cause uint8
}

// Append adds the encoded message to b. It allocates nothing if b has room.
func (m Message) Append(b []byte) []byte {
	b = append(b, byte(m.CIC), byte(m.CIC>>8&0x0f), byte(m.Type))
	switch m.Type {
	case IAM:
		// No satellite, ISUP all the way, an ordinary subscriber, speech.
		b = append(b, 0x00, 0x20, 0x01, 0x0a, 0x00, 2, 0)
		optional := len(b) - 1
		b = appendNumber(b, m.Called, planISDN)
		if m.Calling == "" {
			return b
		}
		b[optional] = byte(len(b) - optional)
		b = appendNumber(append(b, callingNumber), m.Calling, planISDN|networkChecked)
		return append(b, 0)
	case ACM:
		// Charge, subscriber free, ordinary subscriber, ISUP all the way.
		return append(b, 0x16, 0x14, 0)
	case REL:
		return append(b, 2, 0, 2, 0x80, 0x80|m.Cause)
	}
	return append(b, 0)
}

func appendNumber(b []byte, number string, plan byte) []byte {
	n := min(len(number), maxDigits)
	b = append(b, byte(2+(n+1)/2), byte(n&1)<<7|international, plan)
	for i := 0; i < n; i += 2 {
		pair := number[i] & 0x0f
		if i+1 < n {
			pair |= number[i+1] << 4
		}
		b = append(b, pair)
	}
	return b
}

// Header reads the CIC and the type, and allocates nothing.
func Header(b []byte) (cic uint16, t Type, err error) {
	if len(b) < 3 {
		return 0, 0, ErrMalformed
	}
	return uint16(b[0]) | uint16(b[1]&0x0f)<<8, Type(b[2]), nil
}

// Parse decodes a message. Of a type that it does not know it reads the header.
func Parse(b []byte) (m Message, err error) {
	if m.CIC, m.Type, err = Header(b); err != nil {
		return m, err
	}
	ok := true
	switch body := b[3:]; m.Type {
	case IAM:
		ok = m.parseIAM(body)
	case ACM:
		ok = len(body) >= 3
	case ANM, RLC:
		ok = len(body) >= 1
	case REL:
		cause := variable(body, 0)
		if len(cause) > 0 && cause[0]&0x80 == 0 {
			cause = cause[1:] // a recommendation octet follows the location
		}
		if ok = len(cause) >= 2; ok {
			m.Cause = cause[1] & 0x7f
		}
	}
	if !ok {
		return m, ErrMalformed
	}
	return m, nil
}

func (m *Message) parseIAM(body []byte) bool {
	const calledPointer, optionalPointer = 5, 6
	called := variable(body, calledPointer)
	if len(called) < 2 || len(body) <= optionalPointer {
		return false
	}
	m.Called = number(called)
	if body[optionalPointer] == 0 {
		return true
	}
	for at := optionalPointer + int(body[optionalPointer]); at < len(body); {
		if body[at] == 0 {
			return true
		}
		value, ok := counted(body, at+1)
		if !ok {
			break
		}
		if body[at] == callingNumber && len(value) >= 2 {
			m.Calling = number(value)
		}
		at += 2 + len(value)
	}
	return false
}

// variable returns the parameter that the pointer at b[at] leads to, or nil.
func variable(b []byte, at int) []byte {
	if at >= len(b) || b[at] == 0 {
		return nil
	}
	value, _ := counted(b, at+int(b[at]))
	return value
}

// counted returns the bytes that the length at b[at] covers.
func counted(b []byte, at int) ([]byte, bool) {
	if at >= len(b) || at+1+int(b[at]) > len(b) {
		return nil, false
	}
	return b[at+1:][:b[at]], true
}

func number(value []byte) string {
	var s []byte
	for _, pair := range value[2:] {
		s = append(s, digits[pair&0x0f], digits[pair>>4])
	}
	if value[0]&0x80 != 0 && len(s) > 0 {
		s = s[:len(s)-1]
	}
	return string(s)
}
