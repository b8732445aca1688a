package assoc

import (
	"fmt"
	"time"
)

// Params are the protocol parameters of an association (RFC 9260 §16). Start
// from RFCParams or SignalingParams: the zero value is not valid.
type Params struct {
	// RTOInitial, RTOMin and RTOMax bound the retransmission timeout.
	RTOInitial, RTOMin, RTOMax time.Duration
	// RTOAlpha and RTOBeta weigh a new round-trip sample, as 1/2^n.
	RTOAlpha, RTOBeta int
	// SACKDelay is the longest that an acknowledgement waits, up to 500 ms.
	SACKDelay time.Duration
	// HeartbeatInterval is added to the RTO between heartbeats on an idle
	// path. Zero turns heartbeats off; paths are still verified.
	HeartbeatInterval time.Duration
	// CookieLife is how long a state cookie stays valid.
	CookieLife time.Duration
	// ShutdownGuard is T5. Zero means five times RTOMax.
	ShutdownGuard time.Duration
	// MaxBurst is the most packets of new DATA per occasion to send.
	MaxBurst int
	// HeartbeatMaxBurst is the most unconfirmed paths probed per RTO.
	HeartbeatMaxBurst int
	// MaxInitRetransmits, AssociationMaxRetrans and PathMaxRetrans are the
	// timeouts in a row that a handshake, an association and a path survive.
	MaxInitRetransmits, AssociationMaxRetrans, PathMaxRetrans int
	// PotentiallyFailedMaxRetrans is the number of timeouts in a row past which
	// traffic leaves a path (RFC 7829).
	PotentiallyFailedMaxRetrans int
	// OutStreams and InStreams are the stream counts offered to the peer.
	OutStreams, InStreams int
	// ReceiveWindow is the advertised window, in bytes.
	ReceiveWindow int
	// SendBuffer is the memory for unacknowledged and unsent messages past
	// which Send refuses more.
	SendBuffer int
	// MaxMessage is the size of the largest message, in either direction.
	MaxMessage int
	// MaxMTU caps the path MTU. Zero leaves it to the route.
	MaxMTU int
	// DSCP marks outbound packets.
	DSCP int
}

// RFCParams returns the values that RFC 9260 §16 recommends.
func RFCParams() Params {
	return Params{
		RTOInitial: time.Second, RTOMin: time.Second, RTOMax: time.Minute,
		RTOAlpha: 3, RTOBeta: 2,
		SACKDelay:         200 * time.Millisecond,
		HeartbeatInterval: 30 * time.Second,
		CookieLife:        time.Minute,
		MaxBurst:          4, HeartbeatMaxBurst: 1,
		MaxInitRetransmits: 8, AssociationMaxRetrans: 10, PathMaxRetrans: 5,
		OutStreams: 256, InStreams: 1024,
		ReceiveWindow: 1 << 20, SendBuffer: 2 << 20, MaxMessage: 1 << 20,
	}
}

// SignalingParams returns timers tight enough for SS7 on a managed network.
func SignalingParams() Params {
	p := RFCParams()
	p.RTOInitial = 200 * time.Millisecond
	p.RTOMin = 100 * time.Millisecond
	p.RTOMax = 400 * time.Millisecond
	p.SACKDelay = 20 * time.Millisecond
	p.HeartbeatInterval = time.Second
	return p
}

// Validate names the first parameter that is out of range.
func (p *Params) Validate() error {
	for _, err := range []error{
		within("RTOMin", p.RTOMin, time.Millisecond, time.Hour),
		within("RTOMax", p.RTOMax, p.RTOMin, time.Hour),
		within("RTOInitial", p.RTOInitial, time.Millisecond, p.RTOMax),
		within("RTOAlpha", p.RTOAlpha, 1, 8),
		within("RTOBeta", p.RTOBeta, 1, 8),
		within("SACKDelay", p.SACKDelay, 0, 500*time.Millisecond), // RFC 9260 §6.2
		within("HeartbeatInterval", p.HeartbeatInterval, 0, 24*time.Hour),
		within("CookieLife", p.CookieLife, time.Millisecond, maxCookieLife),
		within("ShutdownGuard", p.ShutdownGuard, 0, 24*time.Hour),
		within("MaxBurst", p.MaxBurst, 1, 1024),
		within("HeartbeatMaxBurst", p.HeartbeatMaxBurst, 1, maxPaths),
		within("MaxInitRetransmits", p.MaxInitRetransmits, 0, 1000),
		within("AssociationMaxRetrans", p.AssociationMaxRetrans, 0, 1000),
		within("PathMaxRetrans", p.PathMaxRetrans, 0, 1000),
		within("PotentiallyFailedMaxRetrans", p.PotentiallyFailedMaxRetrans, 0, 1000),
		within("OutStreams", p.OutStreams, 1, 65535),
		within("InStreams", p.InStreams, 1, 65535),
		within("ReceiveWindow", p.ReceiveWindow, minWindow, maxBuffer),
		within("SendBuffer", p.SendBuffer, minWindow, maxBuffer),
		within("MaxMessage", p.MaxMessage, 1, maxMessage),
		within("DSCP", p.DSCP, 0, 63),
	} {
		if err != nil {
			return err
		}
	}
	if p.MaxMTU != 0 {
		return within("MaxMTU", p.MaxMTU, minMTU, maxMTU)
	}
	return nil
}

// ParamError is the error of Params.Validate.
type ParamError struct {
	// Field is the name of the field in Params.
	Field string
	// Problem gives its value and the range that is allowed.
	Problem string
}

func (e *ParamError) Error() string { return e.Field + ": " + e.Problem }

func within[T int | time.Duration](field string, v, lo, hi T) error {
	if v < lo || v > hi {
		return &ParamError{field, fmt.Sprintf("%v is out of range (use %v to %v)", v, lo, hi)}
	}
	return nil
}
