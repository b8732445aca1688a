package afxdp

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func getOption[T unix.XDPMmapOffsets | unix.XDPStatistics | uint32](fd, option int) (value T, err error) {
	size := uint32(unsafe.Sizeof(value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(&value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return value, errno
	}
	return value, nil
}

func registerMemory(fd int, memory []byte) error {
	reg := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&memory[0]))), Len: uint64(len(memory)), Size: frameSize}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&reg)), unsafe.Sizeof(reg), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

// mapAligned maps a file from the start of a huge page, within a larger reservation.
// To unmap that is to unmap both.
func mapAligned(fd, size int) (reservation, memory []byte, err error) {
	const hugePage = 2 << 20
	if reservation, err = unix.Mmap(-1, 0, size+hugePage, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err != nil {
		return nil, nil, err
	}
	memory = reservation[-uintptr(unsafe.Pointer(&reservation[0]))%hugePage:][:size:size]
	_, err = unix.MmapPtr(fd, 0, unsafe.Pointer(&memory[0]), uintptr(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE|unix.MAP_FIXED)
	if err != nil {
		unmap(reservation)
		return nil, nil, err
	}
	return reservation, memory, nil
}

// wakeKernel makes an empty sendto or recvfrom. It never blocks, so it goes past
// the Go scheduler.
func wakeKernel(call uintptr, fd int) unix.Errno {
	_, _, errno := unix.RawSyscall6(call, uintptr(fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

// countQueues asks the driver how many queues are in use. One that does not tell
// is taken to have one; packets on any other then take the slow path.
func countQueues(name string) (rx, tx int) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 1, 1
	}
	defer unix.Close(fd)
	channels := &struct {
		command                 uint32
		limits                  [4]uint32
		rx, tx, other, combined uint32
	}{command: unix.ETHTOOL_GCHANNELS}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(channels)}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 1, 1
	}
	return int(max(channels.rx+channels.combined, 1)), int(max(channels.tx+channels.combined, 1))
}
