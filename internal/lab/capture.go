package lab

import (
	"bufio"
	"encoding/binary"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sys/unix"
)

// Capture records the frames on an interface, both ways, for tshark to read.
type Capture struct {
	// Checksum is tshark's name for the checksum to expect: "CRC-32C" at first.
	Checksum string

	t    T
	path string
	stop func() error
}

// Capture starts to record. Do it at the peer's end: AF_XDP bypasses it.
func (h *Host) Capture(iface string) *Capture {
	h.t.Helper()
	NeedProgram(h.t, "tshark", "tshark")
	c := &Capture{Checksum: "CRC-32C", t: h.t, path: filepath.Join(h.t.TempDir(), "capture.pcap")}
	fd := h.PacketSocket(iface, unix.ETH_P_ALL)
	check(h.t, "capture buffer", unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 512<<20))
	check(h.t, "capture timeout", unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Usec: 20_000}))
	var until atomic.Pointer[time.Time]
	result := make(chan error)
	go func() { result <- record(fd, c.path, &until) }()
	c.stop = sync.OnceValue(func() error {
		until.Store(new(time.Now().Add(time.Second)))
		return <-result
	})
	h.t.Cleanup(func() { _ = c.stop() })
	return c
}

// PacketSocket returns a socket that sends whole frames on an interface, and
// receives those of an EtherType, or with zero none.
func (h *Host) PacketSocket(iface string, etherType uint16) (fd int) {
	h.t.Helper()
	addr := &unix.SockaddrLinklayer{
		Ifindex:  h.Link(iface).Attrs().Index,
		Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType)),
	}
	h.Do(func() (err error) {
		if fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		h.t.Cleanup(func() { _ = unix.Close(fd) })
		return unix.Bind(fd, addr)
	})
	return fd
}

// record copies frames to a file. Once until is set, it ends at the first lull,
// or at that time.
func record(fd int, path string, until *atomic.Pointer[time.Time]) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer file.Close()
	out, frame := bufio.NewWriterSize(file, 1<<20), make([]byte, 1<<16)
	pcap := pcapgo.NewWriter(out)
	// An error in writing sticks, and Flush reports it.
	_ = pcap.WriteFileHeader(uint32(len(frame)), layers.LinkTypeEthernet)
	for {
		end := until.Load()
		n, err := unix.Read(fd, frame)
		if err == nil {
			_ = pcap.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: n, Length: n}, frame[:n])
		}
		if end != nil && (errors.Is(err, unix.EAGAIN) || time.Now().After(*end)) {
			break
		}
	}
	if stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err != nil || stats.Drops > 0 {
		return errors.Join(err, errors.New("frames were missed"))
	}
	return out.Flush()
}

// File ends the capture and returns its path.
func (c *Capture) File() string {
	c.t.Helper()
	check(c.t, "capture", c.stop())
	return c.path
}

// Fields ends the capture and returns a row for each frame that a tshark display
// filter matches. A field that occurs several times has commas between its values.
func (c *Capture) Fields(filter string, fields ...string) (rows [][]string) {
	c.t.Helper()
	cmd := exec.Command("tshark", "-n", "-r", c.File(), "-Y", filter, "-T", "fields",
		"-o", "sctp.checksum:"+c.Checksum, "-o", "ip.check_checksum:TRUE", "-o", "sctp.tsn_analysis:FALSE")
	for _, field := range fields {
		cmd.Args = append(cmd.Args, "-e", field)
	}
	var out strings.Builder
	cmd.Stdout = &out
	StartLocal(c.t, cmd).run()
	for line := range strings.Lines(out.String()) {
		rows = append(rows, strings.Split(strings.TrimSuffix(line, "\n"), "\t"))
	}
	return rows
}

// Judge ends the capture and fails if it holds no SCTP, or SCTP in which tshark
// finds a bad checksum, a malformed part or cause for a warning. It returns the
// given fields of every SCTP packet.
func (c *Capture) Judge(fields ...string) [][]string {
	c.t.Helper()
	const warning, failure = "6291456", "8388608" // values of _ws.expert.severity
	own := []string{"frame.number", "sctp.checksum.status", "_ws.malformed", "_ws.expert.severity", "_ws.expert.message"}
	rows := c.Fields("sctp && !icmp && !icmpv6", append(own, fields...)...)
	if len(rows) == 0 {
		c.t.Fatalf("the capture holds no SCTP")
	}
	for i, row := range rows {
		// A long gap is a fact about the network, not a fault of the packet.
		warned := strings.Count(row[3], warning) > strings.Count(row[4], "TSNs were gap-acknowledged")
		if row[1] != "1" || row[2] != "" || warned || strings.Contains(row[3], failure) {
			c.t.Fatalf("tshark objects to frame %s: checksum status %q; %s %s", row[0], row[1], row[2], row[4])
		}
		rows[i] = row[len(own):]
	}
	return rows
}
