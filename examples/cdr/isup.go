package main

import (
	"encoding/binary"
	"strconv"
)

// ISUP message types and a parameter (ITU-T Q.763).
const (
	iam = 0x01 // initial address
	con = 0x07 // connect
	anm = 0x09 // answer
	rel = 0x0c // release
	rsc = 0x12 // reset circuit

	callingPartyNumber = 0x0a
)

// isup is what a record needs of a message.
type isup struct {
	opc, dpc               uint32
	cic                    uint16
	kind                   byte
	called, calling, cause string
}

func parseISUP(b []byte) (m isup, ok bool) {
	if len(b) < 3 {
		return m, false
	}
	m.cic, m.kind = binary.LittleEndian.Uint16(b)&0xfff, b[2]
	switch m.kind {
	case iam: // five fixed octets, then pointers to the called number and the optional part
		called := counted(pointed(b, 8))
		if len(called) < 2 {
			return m, false
		}
		m.called = digits(called)
		for rest := pointed(b, 9); len(rest) > 1 && rest[0] != 0; {
			value := counted(rest[1:])
			if rest[0] == callingPartyNumber && len(value) >= 2 {
				m.calling = digits(value)
			}
			rest = rest[min(2+int(rest[1]), len(rest)):]
		}
	case rel:
		cause := counted(pointed(b, 3))
		if len(cause) > 0 && cause[0]&0x80 == 0 { // a recommendation octet follows
			cause = cause[1:]
		}
		if len(cause) < 2 {
			return m, false
		}
		m.cause = strconv.Itoa(int(cause[1] & 0x7f))
	}
	return m, true
}

// pointed follows the pointer at b[at], or returns nil.
func pointed(b []byte, at int) []byte {
	if at >= len(b) || b[at] == 0 || at+int(b[at]) >= len(b) {
		return nil
	}
	return b[at+int(b[at]):]
}

// counted returns the value that follows a length octet, or nil.
func counted(b []byte) []byte {
	if len(b) == 0 || int(b[0]) >= len(b) {
		return nil
	}
	return b[1 : 1+int(b[0])]
}

// digits reads a number: two octets of indicators, then two signals an octet.
func digits(number []byte) string {
	const signals, endOfPulsing = "0123456789ABCDEF", 'F'
	var text []byte
	for _, pair := range number[2:] {
		text = append(text, signals[pair&15], signals[pair>>4])
	}
	if odd := number[0]&0x80 != 0; odd && len(text) > 0 {
		text = text[:len(text)-1]
	}
	if n := len(text); n > 0 && text[n-1] == endOfPulsing {
		text = text[:n-1]
	}
	return string(text)
}
