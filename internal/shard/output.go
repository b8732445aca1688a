package shard

import (
	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/io/link"
)

// outbound is the engine's sink: it gathers a batch in the port's own buffers,
// signs it and sends it.
type outbound struct {
	shard *shard
	// n counts packets; unsigned, those among them that wait for a CRC32c.
	n, unsigned int
	// most is the size of a full batch.
	most int
	// sent and starved tell that this round sent a packet, and ran out of buffers.
	sent, starved bool
	packets       [link.Batch]link.Packet
	data          [link.Batch][]byte
}

// sendBatch returns how many packets a shard gathers before it sends. Over UDP they
// travel as one, so a whole batch could hold all that is in flight, and the two
// ends would work in turn rather than at once.
func sendBatch(info link.Info) int {
	if info.UDPPort != 0 {
		return link.Batch / 2
	}
	return link.Batch
}

// output reports whether it sent something or has more to send at once.
func (s *shard) output() bool {
	o := &s.out
	o.sent, o.starved = false, false
	more := s.engine.Output(o)
	o.flush()
	return o.sent || more && !o.starved
}

// Buffer implements assoc.Sink.
func (o *outbound) Buffer(size int) []byte {
	if o.n == o.most {
		o.flush()
	}
	b := o.shard.port.Buffer(size)
	o.starved = b == nil
	return b
}

// Send implements assoc.Sink.
func (o *outbound) Send(d *assoc.Datagram) {
	p := &o.packets[o.n]
	o.n++
	p.Data, p.Local, p.Remote, p.UDPPort, p.MTU, p.DSCP = d.Data, d.Local, d.Remote, d.UDPPort, d.FragmentAt, d.DSCP
	if d.Adler32 {
		codec.SignAdler32(d.Data)
	} else {
		o.data[o.unsigned] = d.Data
		o.unsigned++
	}
}

func (o *outbound) flush() {
	if o.n == 0 {
		return
	}
	batch := o.packets[:o.n]
	codec.Sign(o.data[:o.unsigned])
	if tap := o.shard.group.tap.Load(); tap != nil {
		(*tap)(batch, true)
	}
	o.shard.port.Send(batch)
	o.n, o.unsigned, o.sent = 0, 0, true
}
