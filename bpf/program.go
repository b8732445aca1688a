// Package bpf holds the XDP program that steers SCTP packets to shards, and
// loads it. Package afxdp is its user; programs that embed the gateway have no
// need of it.
//
// The compiled object is committed, so a build needs no C compiler. After a
// change to steer.c, run go generate with clang 14 and llvm-strip.
package bpf

// A test sets BPF_OUTPUT, to build elsewhere and compare.
//go:generate go tool bpf2go -target bpfel -tags linux -output-dir=$BPF_OUTPUT steer steer.c -- -Wall -Werror

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	attachment "github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

// Program is the XDP program for one device, with its maps. Its methods are not
// safe for concurrent use.
type Program struct {
	objects steerObjects
	link    attachment.Link
	shards  int
	frags   bool
}

// Rules says which packets the program takes, their addresses aside.
type Rules struct {
	Steering link.Steering
	// MaxPacket is the largest IP packet to redirect.
	MaxPacket int
	// VLANs are the identifiers to accept. Frames without one always are.
	VLANs []uint16
	// Ports has bit p%64 of word p/64 set for each SCTP port p.
	Ports [1 << 10]uint64
}

// Load loads a program that takes nothing yet.
func Load(queues, shards int) (*Program, error) { return load(queues, shards, nil) }

func load(queues, shards int, maps map[string]*ebpf.Map) (*Program, error) {
	spec, err := loadSteer()
	if err != nil {
		return nil, err
	}
	spec.Maps["sockets"].MaxEntries = uint32(queues * shards)
	p := &Program{shards: shards, frags: true}
	options := &ebpf.CollectionOptions{MapReplacements: maps}
	if err = spec.LoadAndAssign(&p.objects, options); errors.Is(err, unix.EINVAL) {
		// Before Linux 5.18 no program could take frames in several buffers.
		p.frags, spec.Programs["linkset"].Flags = false, 0
		err = spec.LoadAndAssign(&p.objects, options)
	}
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("load the XDP program: %w (run as root, or with CAP_BPF and CAP_NET_ADMIN)", unix.EPERM)
	} else if errors.Is(err, unix.EACCES) {
		return nil, fmt.Errorf("load the XDP program: %w (this kernel's verifier also wants CAP_PERFMON)", err)
	} else if err != nil {
		return nil, fmt.Errorf("load the XDP program: %w", err)
	}
	return p, nil
}

// MultiBuffer reports whether the program takes frames larger than one buffer.
func (p *Program) MultiBuffer() bool { return p.frags }

// Attach runs the program on a device, in its driver or else in the kernel's
// generic hook. The attachment ends with the last process that holds it.
func (p *Program) Attach(index int, generic bool) (err error) {
	flags := attachment.XDPDriverMode
	if generic {
		flags = attachment.XDPGenericMode
	}
	p.link, err = attachment.AttachXDP(attachment.XDPOptions{Program: p.objects.Linkset, Interface: index, Flags: flags})
	if errno := unix.Errno(0); errors.As(err, &errno) {
		return errno
	}
	return err
}

// Detach gives up this process's hold on the attachment.
func (p *Program) Detach() {
	if p.link != nil {
		p.link.Close()
		p.link = nil
	}
}

// SetRules replaces the rules.
func (p *Program) SetRules(r *Rules) error {
	value := steerRules{
		Salt: r.Steering.Salt, Multiplier: r.Steering.Multiplier, Buckets: r.Steering.Buckets,
		Shards: uint32(p.shards), MaxPacket: uint32(r.MaxPacket), Ports: r.Ports,
	}
	for _, id := range r.VLANs {
		value.Vlans[id&0xfff/64] |= 1 << (id % 64)
	}
	return p.objects.Rules.Put(uint32(0), &value)
}

// SetAddrs replaces the destination addresses that the program takes.
func (p *Program) SetAddrs(addrs []netip.Addr) error {
	keys := make([]steerAddress, len(addrs))
	for i, a := range addrs {
		b := a.As16()
		for w := range keys[i].Words {
			keys[i].Words[w] = binary.NativeEndian.Uint32(b[4*w:])
		}
	}
	var (
		key   steerAddress
		stale []steerAddress
	)
	entries := p.objects.Addresses.Iterate()
	for entries.Next(&key, new(uint8)) {
		if i := slices.Index(keys, key); i >= 0 {
			keys = slices.Delete(keys, i, i+1)
		} else {
			stale = append(stale, key)
		}
	}
	err := entries.Err()
	for i := range stale {
		err = cmp.Or(err, p.objects.Addresses.Delete(&stale[i]))
	}
	for i := range keys {
		err = cmp.Or(err, p.objects.Addresses.Put(&keys[i], uint8(1)))
	}
	return err
}

// SetSocket names the AF_XDP socket for one shard's packets on one queue.
func (p *Program) SetSocket(queue, shard, fd int) error {
	return p.objects.Sockets.Put(uint32(queue*p.shards+shard), uint32(fd))
}

// Counts is what the program did with the frames it saw.
type Counts struct {
	// Steered went to the shard that owns their tag. CrossQueue is those among
	// them that came on a queue whose own shard is another.
	Steered, CrossQueue uint64
	// Untagged had the tag zero, and went to their queue's own shard.
	Untagged uint64
	// Slow were ours, but too large or without a socket, and went to the kernel.
	Slow uint64
	// Passed are all others, which went to the kernel.
	Passed uint64
}

// Counts sums the counts of all processors.
func (p *Program) Counts() (Counts, error) {
	var (
		perCPU []steerCounts
		sum    Counts
	)
	err := p.objects.Counts.Lookup(uint32(0), &perCPU)
	for _, c := range perCPU {
		sum.Steered += c.Steered
		sum.CrossQueue += c.CrossQueue
		sum.Untagged += c.Untagged
		sum.Slow += c.Slow
		sum.Passed += c.Passed
	}
	return sum, err
}

// Close unloads the program, unless another process holds it too.
func (p *Program) Close() {
	p.Detach()
	p.objects.Close()
}
