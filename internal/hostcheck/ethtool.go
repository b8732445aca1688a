package hostcheck

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// flagRxVLAN is ETH_FLAG_RXVLAN of linux/ethtool.h.
const flagRxVLAN = 1 << 8

// askDriver adds what only the driver knows. A driver need not answer.
func askDriver(d *Device) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	if info, err := unix.IoctlGetEthtoolDrvinfo(fd, d.Name); err == nil {
		d.Driver = unix.ByteSliceToString(info.Driver[:])
	}
	if words, ok := ethtool(fd, d.Name, unix.ETHTOOL_GFLAGS); ok {
		d.StripsVLAN = words[1]&flagRxVLAN != 0
	}
	const rxCount, combinedCount = 5, 8 // in struct ethtool_channels
	if words, ok := ethtool(fd, d.Name, unix.ETHTOOL_GCHANNELS); ok {
		d.Queues = max(int(words[rxCount]+words[combinedCount]), 1)
	}
}

// ethtool runs a query whose structure is a command and up to eight words.
func ethtool(fd int, name string, command uint32) (words *[9]uint32, ok bool) {
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *[9]uint32
		_    [16]byte
	}{data: &[9]uint32{command}}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return request.data, errno == 0
}
