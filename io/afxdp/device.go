package afxdp

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/bpf"
	"github.com/linkset-gw/linkset/internal/netmon"
)

// grant is what the kernel gave us on a device.
type grant struct {
	layout
	Name  string
	Index int
	Mode  Mode
	// Passed says why each better mode was passed over.
	Passed []string
	// MultiBuffer is set when a packet may span several frames.
	MultiBuffer bool
}

// maxPacket is the largest IP packet that the rings carry.
func (g *grant) maxPacket() int {
	if g.MultiBuffer {
		return maxMTU
	}
	return singleBuffer
}

// device is the XDP program and the queues of one network device.
type device struct {
	grant
	program *bpf.Program
	queues  []*queue
	// retired is the first view without this device, or zero while it is in use.
	retired uint64
}

var errOccupied = errors.New("another XDP program is attached")

// openDevice tries the modes that are allowed, best first.
func openDevice(dev netmon.Device, shards int, mode Mode) (*device, error) {
	rx, tx := countQueues(dev.Name)
	d := &device{grant: grant{layout: layout{shards, rx, min(rx, tx, shards)}, Name: dev.Name, Index: dev.Index}}
	var err error
	if d.program, err = bpf.Load(rx, shards); err != nil {
		return nil, err
	}
	modes := []Mode{mode}
	if mode == Auto {
		modes = []Mode{ZeroCopy, Driver, Generic}
	}
	for _, d.Mode = range modes {
		if err = unfit(dev.Kind, rx, d.Mode, mode == Auto); err == nil {
			err = d.try(dev.MTU)
		}
		if err == nil {
			return d, nil
		}
		if errors.Is(err, os.ErrPermission) || errors.Is(err, errOccupied) {
			break
		}
		d.Passed = append(d.Passed, fmt.Sprintf("%s: %v: %v", d.Name, d.Mode, err))
	}
	d.close()
	return nil, fmt.Errorf("%s: AF_XDP (%v): %w", dev.Name, d.Mode, err)
}

// unfit rules out a mode for reasons that trying it would not show.
func unfit(kind string, queues int, mode Mode, choosing bool) error {
	switch {
	case kind == "bond" && mode != Generic:
		// The kernel would accept all our calls, and then drop every packet.
		return errors.New("a bond runs the program on its members, which cannot reach its sockets (use generic XDP)")
	case choosing && kind == "veth" && mode == ZeroCopy:
		return errors.New("veth has none")
	case choosing && kind == "veth" && mode == Driver && queues == 1:
		// Several queues are worth the cost, since generic mode sees them as one.
		return errors.New("slower than generic XDP on a veth with one queue")
	}
	return nil
}

// try opens the device in d.Mode, or leaves it as it was.
func (d *device) try(mtu int) error {
	// A predecessor that was just killed may still hold the hook.
	err := whileBusy(250*time.Millisecond, func() error { return d.program.Attach(d.Index, d.Mode == Generic) })
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return fmt.Errorf("%w (stop its owner, take it over if it is a gateway, or use raw sockets)", errOccupied)
	case errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("the driver refuses XDP: %w (use generic XDP or raw sockets)", err)
	case err != nil:
		return fmt.Errorf("attach the program: %w (see the kernel's log, or use raw sockets)", err)
	}
	// Copying can always chain frames, and so copes with an MTU raised later. Not
	// every zero-copy driver can, so we ask only when the MTU calls for it.
	d.MultiBuffer = d.program.MultiBuffer() && (d.Mode != ZeroCopy || mtu > singleBuffer)
	if err = d.openQueues(); d.MultiBuffer && errors.Is(err, unix.EINVAL) { // before Linux 6.6
		d.MultiBuffer = false
		err = d.openQueues()
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EOPNOTSUPP) && d.Mode == ZeroCopy:
		err = fmt.Errorf("the driver has no zero-copy at this MTU: %w (use a copy mode)", unix.EOPNOTSUPP)
	case errors.Is(err, unix.EBUSY):
		err = fmt.Errorf("%w (stop the program that has an AF_XDP socket on it, or use raw sockets)", err)
	}
	d.program.Detach()
	return err
}

func (d *device) openQueues() error {
	var flags uint16 = unix.XDP_COPY
	if d.Mode == ZeroCopy {
		flags = unix.XDP_ZEROCOPY
	}
	if d.MultiBuffer {
		flags |= unix.XDP_USE_SG
	}
	for number := range d.Queues {
		q := d.newQueue(number)
		d.queues = append(d.queues, q)
		err := q.open(d.layout, d.Index, number, flags)
		if err == nil && q.zeroCopy != (d.Mode == ZeroCopy) {
			err = errors.New("the kernel granted another mode than was asked for")
		}
		for shard := 0; err == nil && shard < d.Shards; shard++ {
			err = d.program.SetSocket(number, shard, q.sockets[shard].fd)
		}
		if err != nil {
			d.closeQueues()
			return err
		}
	}
	return nil
}

// sender returns the socket that a shard sends on.
func (d *device) sender(shard int) *socket { return d.queues[d.sendsOn(shard)].sockets[shard] }

func (d *device) orphaned() bool {
	for shard := range d.Shards {
		if d.sender(shard).orphaned.Load() {
			return true
		}
	}
	return false
}

func (d *device) closeQueues() {
	for _, q := range d.queues {
		q.close()
	}
	d.queues = nil
}

func (d *device) close() {
	if d.program != nil {
		d.program.Close()
	}
	d.closeQueues()
}
