// Package bare moves packets over a link with no protocol at all. No SCTP stack on
// the same link can be faster.
package bare

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/linkset-gw/linkset/bench/internal/load"
	"github.com/linkset-gw/linkset/internal/prefetch"
	"github.com/linkset-gw/linkset/io/link"
)

const (
	// Port is the SCTP port of both ends, so that a packet returns unchanged.
	Port = 7
	// MinSize holds a common header and a sequence number.
	MinSize    = sequenceAt + 8
	sequenceAt = 12
	patience   = 10 * time.Second
)

var be = binary.BigEndian

// Reflect returns each packet to its sender. It spins, and never returns.
func Reflect(port link.Port) {
	var batch [link.Batch]link.Packet
	for {
		n := 0
		in := batch[:port.Receive(batch[:])]
		for i, p := range in {
			if i+1 < len(in) {
				prefetch.Bytes(in[i+1].Data)
			}
			if b := port.Buffer(len(p.Data)); b != nil {
				copy(b, p.Data)
				batch[n] = p
				batch[n].Data = b
				n++
			}
		}
		if n > 0 {
			port.Send(batch[:n])
		}
	}
}

// Drive describes the traffic toward a reflector.
type Drive struct {
	Local, Remote netip.Addr
	// Size is that of the SCTP packet. Window is the number in flight.
	Size, Window int
	// Rate, if not zero, sends so many a second on schedule, and times them from when
	// they were due, though the window may hold them back.
	Rate             int
	Warmup, Duration time.Duration
}

// Run sends numbered packets, and fails unless each returns in its turn.
func (d Drive) Run(port link.Port) (r load.Result, err error) {
	var (
		batch          [link.Batch]link.Packet
		sent, received uint64
		// The first packet goes alone: it may have to wait for ARP.
		window = uint64(1)
	)
	r.Seconds = d.Duration.Seconds()
	latencies := load.NewHistogram()
	start, end := time.Now(), d.Warmup+d.Duration
	for now := time.Duration(0); now < end || received < sent; now = time.Since(start) {
		for _, p := range batch[:port.Receive(batch[:])] {
			if len(p.Data) != d.Size || be.Uint64(p.Data[sequenceAt:]) != received {
				return r, fmt.Errorf("packet %d was lost, overtaken or cut", received)
			}
			if due := d.due(received); d.Rate > 0 && due >= d.Warmup {
				latencies.Record(time.Since(start) - due)
			}
			received++
			window = uint64(d.Window)
			if d.Warmup <= now && now < end {
				r.Messages++
			}
		}
		if now > end+patience {
			return r, fmt.Errorf("%d packets were lost", sent-received)
		}
		n := 0
		for ; now < end && d.due(sent) <= now && sent-received < window && n < len(batch); n++ {
			b := port.Buffer(d.Size)
			if b == nil {
				break
			}
			be.PutUint64(b, Port<<48|Port<<32|1) // any tag but zero
			be.PutUint64(b[sequenceAt:], sent)
			batch[n] = link.Packet{Data: b, Local: d.Local, Remote: d.Remote}
			sent++
		}
		if n > 0 {
			port.Send(batch[:n])
		}
	}
	if d.Rate > 0 {
		r.Latency = latencies.Latency()
	}
	return r, nil
}

// due returns when packet n is to leave.
func (d Drive) due(n uint64) time.Duration {
	if d.Rate == 0 {
		return 0
	}
	return time.Duration(n) * time.Second / time.Duration(d.Rate)
}
