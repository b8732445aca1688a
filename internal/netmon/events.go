package netmon

import (
	"encoding/binary"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// dirt says which parts of the snapshot are out of date.
type dirt uint8

const (
	dirtyNeighbours dirt = 1 << iota
	dirtyAll
)

// events is a subscription to the kernel's network notifications. They only say
// what to read again: the kernel removes some routes without one, and drops
// notifications when the socket is full.
type events struct {
	file *os.File
	buf  []byte
}

func subscribe() (*events, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_NEIGH | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
		unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_RULE | 1<<(unix.RTNLGRP_IPV6_RULE-1)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		unix.Close(fd)
		return nil, err
	}
	return &events{os.NewFile(uintptr(fd), "netlink"), make([]byte, 8<<10)}, nil
}

// wait returns when there is news for s or the deadline passes. It fails only
// once the subscription is closed.
func (e *events) wait(s *Snapshot, deadline time.Time) (dirt, error) {
	conn, err := e.file.SyscallConn()
	if err != nil {
		return 0, err
	}
	if err := e.file.SetReadDeadline(deadline); err != nil {
		return 0, err
	}
	var d dirt
	err = conn.Read(func(fd uintptr) bool {
		for range 4096 {
			n, err := unix.Read(int(fd), e.buf)
			switch {
			case errors.Is(err, unix.EAGAIN):
				return d != 0
			case err != nil:
				d |= dirtyAll
			default:
				d |= classify(s, e.buf[:n])
			}
		}
		return true
	})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	return d, err
}

func classify(s *Snapshot, msg []byte) dirt {
	if len(msg) < unix.SizeofNlMsghdr+unix.SizeofNdMsg {
		return dirtyAll
	}
	switch binary.NativeEndian.Uint16(msg[4:]) {
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH, unix.RTM_GETNEIGH:
		if s.byIndex(int(binary.NativeEndian.Uint32(msg[unix.SizeofNlMsghdr+4:]))) == nil {
			return 0
		}
		return dirtyNeighbours
	}
	return dirtyAll
}
