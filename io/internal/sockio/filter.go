package sockio

import (
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

type filter = []unix.SockFilter

func op(code uint16, k uint32) unix.SockFilter { return unix.SockFilter{Code: code, K: k} }

func jump(test uint16, k uint32, yes, no int) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_JMP | test, K: k, Jt: uint8(yes), Jf: uint8(no)}
}

var dropAll = filter{op(unix.BPF_RET, 0)}

// steer computes link.Steering.Shard of the tag at offset X+4 and returns the
// verdict for that shard.
func steer(s *link.Steering, verdict func(shard uint8) uint32) filter {
	return append(filter{
		op(unix.BPF_LD|unix.BPF_W|unix.BPF_IND, 4),
		op(unix.BPF_ALU|unix.BPF_XOR, s.Salt),
		op(unix.BPF_ALU|unix.BPF_MUL, s.Multiplier),
		op(unix.BPF_ALU|unix.BPF_RSH, 24),
	}, search(s.Buckets[:], 0, verdict)...)
}

// search is a binary search over buckets, since classic BPF has no tables. Half
// of 256 buckets takes 255 instructions, which is as far as a jump reaches.
func search(buckets []uint8, first int, verdict func(uint8) uint32) filter {
	v := verdict(buckets[0])
	if !slices.ContainsFunc(buckets, func(b uint8) bool { return verdict(b) != v }) {
		return filter{op(unix.BPF_RET, v)}
	}
	half := len(buckets) / 2
	low, high := search(buckets[:half], first, verdict), search(buckets[half:], first+half, verdict)
	return slices.Concat(filter{jump(unix.BPF_JGE, uint32(first+half), len(low), 0)}, low, high)
}

// groupFilter picks the socket in a SO_REUSEPORT group. It sees the UDP payload.
func groupFilter(s *link.Steering) filter {
	return append(filter{op(unix.BPF_LDX|unix.BPF_IMM, 0)}, steer(s, func(shard uint8) uint32 { return uint32(shard) })...)
}

// rawFilter accepts one shard's packets to the admitted ports. On IPv4 it sees
// the IP header, and on IPv6 only what follows.
func rawFilter(s *link.Steering, shard int, ipv4 bool, ports admitted) filter {
	f := filter{op(unix.BPF_LDX|unix.BPF_IMM, 0), op(unix.BPF_LD|unix.BPF_H|unix.BPF_IND, 2)}
	if ipv4 {
		f[0] = op(unix.BPF_LDX|unix.BPF_B|unix.BPF_MSH, 0)
	}
	for i, r := range ports {
		f = append(f, jump(unix.BPF_JGE, uint32(r.first), 0, 1), jump(unix.BPF_JGT, uint32(r.last), 0, 2*(len(ports)-i)-1))
	}
	return slices.Concat(f, dropAll, steer(s, func(owner uint8) uint32 {
		if int(owner) == shard {
			return math.MaxUint32
		}
		return 0
	}))
}

func attach(fd, option int, f filter) error {
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, option, &unix.SockFprog{Len: uint16(len(f)), Filter: &f[0]})
}

// admitted is the ports that the raw filters let through: a superset of those
// served, which the receiver narrows. The first few are exact and later ones
// admit their whole block, so that dialing from many ports rebuilds the filters
// a bounded number of times.
type admitted []portRange

type portRange struct{ first, last uint16 }

const (
	exactPorts = 16
	portBlock  = 1024
)

// add reports whether the set had to grow.
func (a *admitted) add(port uint16) bool {
	if slices.ContainsFunc(*a, func(r portRange) bool { return r.first <= port && port <= r.last }) {
		return false
	}
	r := portRange{port, port}
	if len(*a) >= exactPorts {
		r = portRange{port &^ (portBlock - 1), port | (portBlock - 1)}
	}
	*a = append(*a, r)
	return true
}
