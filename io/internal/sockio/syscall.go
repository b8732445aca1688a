package sockio

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The calls here never block, so they go past the Go scheduler.

type mmsghdr struct {
	unix.Msghdr
	size uint32
}

func mmsg(call uintptr, fd int, msgs []mmsghdr, flags uintptr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&msgs[0])), uintptr(len(msgs)), flags|unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// pollNow reports whether any of fds is ready.
func pollNow(fds []unix.PollFd) bool {
	if len(fds) == 0 {
		return false
	}
	var ts unix.Timespec
	n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fds[0])), uintptr(len(fds)), uintptr(unsafe.Pointer(&ts)), 0, 0, 0)
	return errno == 0 && n > 0
}

// socketDrops returns how many packets found a socket's buffer full.
func socketDrops(fd int) uint64 {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return uint64(info[unix.SK_MEMINFO_DROPS])
}

// sockaddr holds a sockaddr_in or a sockaddr_in6.
type sockaddr [unix.SizeofSockaddrInet6]byte

func (s *sockaddr) set(addr netip.Addr, port uint16) (size uint32) {
	binary.BigEndian.PutUint16(s[2:], port)
	if addr.Is4() {
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET)
		*(*[4]byte)(s[4:]) = addr.As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(s[:], unix.AF_INET6)
	*(*[4]byte)(s[4:]) = [4]byte{}
	*(*[16]byte)(s[8:]) = addr.As16()
	return unix.SizeofSockaddrInet6
}

func (s *sockaddr) get() (netip.Addr, uint16) {
	port := binary.BigEndian.Uint16(s[2:])
	if binary.NativeEndian.Uint16(s[:]) == unix.AF_INET {
		return netip.AddrFrom4([4]byte(s[4:])), port
	}
	return netip.AddrFrom16([16]byte(s[8:])), port
}

// Control messages, as laid out on 64-bit Linux.
const (
	cmsgHeader   = 16
	controlSpace = 96
)

// appendControl adds a zeroed control message to b, which must have room, and
// returns its data too.
func appendControl(b []byte, level, kind uint32, size int) (all, data []byte) {
	start := len(b)
	b = b[:start+cmsgHeader+(size+7)&^7]
	clear(b[start+cmsgHeader:])
	binary.NativeEndian.PutUint64(b[start:], uint64(cmsgHeader+size))
	binary.NativeEndian.PutUint32(b[start+8:], level)
	binary.NativeEndian.PutUint32(b[start+12:], kind)
	return b, b[start+cmsgHeader:]
}

// findControl returns the data of a control message, or nil.
func findControl(b []byte, level, kind uint32) []byte {
	for len(b) >= cmsgHeader {
		size := int(binary.NativeEndian.Uint64(b))
		if size < cmsgHeader || size > len(b) {
			break
		}
		if binary.NativeEndian.Uint32(b[8:]) == level && binary.NativeEndian.Uint32(b[12:]) == kind {
			return b[cmsgHeader:size]
		}
		b = b[min((size+7)&^7, len(b)):]
	}
	return nil
}

// messages is the argument of recvmmsg or sendmmsg, with all that it points to.
type messages struct {
	hdr     [batchSize]mmsghdr
	iov     [batchSize]unix.Iovec
	name    [batchSize]sockaddr
	control [batchSize][controlSpace]byte
}

func (m *messages) init() {
	for i := range m.hdr {
		m.hdr[i].Msghdr = unix.Msghdr{Name: &m.name[i][0], Iov: &m.iov[i], Iovlen: 1, Control: &m.control[i][0]}
	}
}
