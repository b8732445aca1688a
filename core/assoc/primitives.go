package assoc

import "net/netip"

// SetPrimary chooses the path that traffic prefers (RFC 9260 §11.1.6).
func (a *Association) SetPrimary(remote netip.Addr) error {
	p, err := a.usablePath(remote)
	if err != nil {
		return err
	}
	if a.primary = p.index; p.rank() == 0 {
		a.usePath(p)
	} else {
		a.choosePath()
	}
	return nil
}

// Heartbeat probes one path now (RFC 9260 §11.1.10).
func (a *Association) Heartbeat(remote netip.Addr) error {
	p, err := a.usablePath(remote)
	if err == nil {
		a.sendHeartbeat(p)
	}
	return err
}

// SetPathOptions changes one path's settings.
func (a *Association) SetPathOptions(remote netip.Addr, o PathOptions) error {
	p, err := a.usablePath(remote)
	if err == nil {
		p.options = o
		a.planHeartbeat(p)
	}
	return err
}

func (a *Association) usablePath(remote netip.Addr) (*path, error) {
	if !a.sending() {
		return nil, ErrClosed
	}
	i := a.pathTo(remote)
	if i < 0 || a.paths[i].barred {
		return nil, ErrAddress
	}
	return &a.paths[i], nil
}

// SetParams replaces the parameters (RFC 9260 §11.1.13), but for the agreed
// stream counts. The new ones must never change.
func (a *Association) SetParams(params *Params) error {
	if err := params.Validate(); err != nil {
		return err
	}
	if a.state == Closed {
		return ErrClosed
	}
	old := a.params
	a.params = params
	for i := range a.paths {
		p := &a.paths[i]
		p.rto.clamp(params)
		if old.DSCP != params.DSCP {
			p.resetCongestion() // RFC 9260 §7.2.5.1
		}
	}
	a.reroute()
	if a.sending() && old.HeartbeatInterval != params.HeartbeatInterval {
		for i := range a.paths {
			a.planHeartbeat(&a.paths[i])
		}
	}
	a.updateWindow()
	a.schedule()
	return nil
}

// Status takes a snapshot (RFC 9260 §11.1.8).
func (a *Association) Status() Status {
	s := Status{
		ID: a.id, State: a.state, LocalPort: a.localPort, RemotePort: a.remotePort,
		OutStreams: int(a.tx.streamCount), InStreams: int(a.rx.streamCount),
		Age:        a.e.now - a.created,
		PeerWindow: a.tx.rwnd(), Window: a.freeWindow(),
		Unsent: a.tx.unsent.len, Unacked: a.tx.sent.len,
		Undelivered: a.rx.ready.len + len(a.rx.waiting) + len(a.rx.fragments),
		SendMemory:  a.tx.memory, ReceiveMemory: a.rx.memory,
		MessagesIn: a.rx.messages, MessagesOut: a.tx.messages, Retransmissions: a.tx.retransmissions,
		Adler32: a.adler32, Params: *a.params,
		Paths: make([]PathStatus, len(a.paths)),
	}
	for i := range a.paths {
		p := &a.paths[i]
		s.Paths[i] = PathStatus{
			Local: p.local, Remote: p.remote, State: p.state,
			Primary: p.index == a.primary, Current: p.index == a.current,
			SRTT: p.rto.srtt, RTO: p.rto.value,
			Cwnd: p.cwnd, Ssthresh: p.ssthresh, Flight: p.flight,
			MTU: p.mtu, Errors: p.errors,
		}
	}
	return s
}
