package assoc

import "time"

// rto estimates one path's retransmission timeout (RFC 9260 §6.3.1).
type rto struct {
	value time.Duration
	// srtt is zero until the first measurement.
	srtt, rttvar time.Duration
}

// granularity is G: timers are no finer than the wheel.
const granularity = tick

func (r *rto) measure(rtt time.Duration, p *Params) {
	rtt = max(rtt, 1)
	if r.srtt == 0 { // C2
		r.srtt, r.rttvar = rtt, rtt/2
	} else { // C3
		r.rttvar += ((r.srtt - rtt).Abs() - r.rttvar) >> p.RTOBeta
		r.srtt += (rtt - r.srtt) >> p.RTOAlpha
	}
	if r.rttvar == 0 { // G1
		r.rttvar = granularity
	}
	r.value = r.srtt + 4*r.rttvar
	r.clamp(p)
}

// backOff is RFC 9260 §6.3.3 E2.
func (r *rto) backOff(p *Params) { r.value = min(2*r.value, p.RTOMax) }

// clamp is C6 and C7.
func (r *rto) clamp(p *Params) { r.value = min(max(r.value, p.RTOMin), p.RTOMax) }
