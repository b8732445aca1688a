package load

import "github.com/linkset-gw/linkset/internal/isup"

// mixLen is the number of different messages in the mix. It is prime, so that
// each flow goes through them all.
const mixLen = 251

// The service indicators of ITU-T Q.704 §14.2.1.
const (
	serviceSCCP = 3
	serviceISUP = 5
)

type userMessage struct {
	service uint8
	// payload lies within transfer.
	payload  []byte
	transfer transfer
}

func newUserMessage(service uint8, payload []byte) userMessage {
	t := newTransfer(payload)
	return userMessage{service, t[payloadAt:][:len(payload)], t}
}

// newMix returns the five ISUP messages of a call, then five SCCP unitdata
// messages the size of common TCAP operations, and so on for other circuits.
func newMix() []userMessage {
	calls := []isup.Message{
		{Type: isup.IAM, Called: "441632960001", Calling: "441632960002"},
		{Type: isup.ACM}, {Type: isup.ANM}, {Type: isup.REL, Cause: isup.NormalClearing}, {Type: isup.RLC},
	}
	operations := []int{48, 72, 110, 150, 210}
	filler := noise(mixLen + 255)
	mix := make([]userMessage, mixLen)
	for i := range mix {
		if kind := i / 2 % len(calls); i%2 == 0 {
			m := calls[kind]
			m.CIC = uint16(i)
			mix[i] = newUserMessage(serviceISUP, m.Append(nil))
		} else {
			mix[i] = newUserMessage(serviceSCCP, unitdata(filler[i:][:operations[kind]]))
		}
	}
	return mix
}

// unitdata wraps data in an SCCP UDT of class 1 (ITU-T Q.713 §4.10), from a VLR to
// an HLR, routed by subsystem number.
func unitdata(data []byte) []byte {
	const udt, class, bySubsystem, hlr, vlr = 0x09, 0x01, 0x42, 6, 7
	return append([]byte{udt, class, 3, 5, 7, 2, bySubsystem, hlr, 2, bySubsystem, vlr, byte(len(data))}, data...)
}

// MeanM3UASize returns the mean size of the DATA messages of [M3UA].
func MeanM3UASize() int {
	total := 0
	for _, m := range newMix() {
		total += len(m.transfer)
	}
	return total / mixLen
}
