package bpf

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	attachment "github.com/cilium/ebpf/link"
)

// sharedMaps is the order of the maps among the descriptors, after the link.
var sharedMaps = [...]string{"rules", "addresses", "counts", "sockets"}

// Descriptors returns what another process needs to Join an attached program.
// They stay the program's own.
func (p *Program) Descriptors() ([]int, error) {
	l, ok := p.link.(interface{ FD() int })
	if !ok {
		return nil, errors.New("the XDP program is not attached")
	}
	o := &p.objects
	return []int{l.FD(), o.Rules.FD(), o.Addresses.FD(), o.Counts.FD(), o.Sockets.FD()}, nil
}

// Join loads this build's program onto the maps and attachment of another
// process's, which keeps running until Activate. It takes the descriptors over,
// even if it fails.
func Join(queues, shards int, fds []int) (*Program, error) {
	var (
		attached attachment.Link
		err      error
	)
	if len(fds) != 1+len(sharedMaps) {
		err = fmt.Errorf("%d descriptors in place of %d", len(fds), 1+len(sharedMaps))
	}
	maps := make(map[string]*ebpf.Map)
	for i, fd := range fds {
		if i == 0 {
			l, failure := attachment.NewFromFD(fd)
			attached, err = l, cmp.Or(err, failure)
		} else if m, failure := ebpf.NewMapFromFD(fd); failure != nil {
			err = cmp.Or(err, failure)
		} else {
			defer m.Close() // the program makes its own duplicates
			maps[sharedMaps[(i-1)%len(sharedMaps)]] = m
		}
	}
	var p *Program
	if err == nil {
		p, err = load(queues, shards, maps)
	}
	if err != nil {
		if attached != nil {
			attached.Close()
		}
		return nil, fmt.Errorf("join the running XDP program: %w", err)
	}
	p.link = attached
	return p, nil
}

// Activate puts this process's program into the attachment, with no frame missed.
func (p *Program) Activate() error {
	if p.link == nil {
		return errors.New("the XDP program is not attached")
	}
	return p.link.Update(p.objects.Linkset)
}
