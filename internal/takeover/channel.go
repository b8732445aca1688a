package takeover

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/text"
)

// A frame is its kind, a length in eight bytes, big-endian, and that much content.
const (
	frameFiles   = 'F' // empty, with descriptors attached
	frameOffer   = 'O'
	frameReady   = 'R'
	frameState   = 'S'
	frameConfirm = 'C'
	frameRefuse  = 'X' // the reason, as text
	// frameAdmin is the first byte of the admin socket's own reply, in JSON.
	frameAdmin = '{'

	frameHeaderLen = 9
	filesPerFrame  = 250 // the kernel takes 253
	maxFiles       = 1 << 16
	maxReason      = 4 << 10
	maxFrame       = 64 << 30
	// growBy is what a reader allocates on a frame's word alone.
	growBy = 64 << 20
)

var errGone = errors.New("the other process went away")

// refusal is the other side's reason for giving up.
type refusal string

func (r refusal) Error() string { return text.Escape(string(r)) }

// channel is the connection between the two processes.
type channel struct {
	conn *net.UnixConn
	// files are those that have arrived.
	files []*os.File
}

// peer returns who is at the other end, as the kernel knows.
func (c *channel) peer() (cred *unix.Ucred, err error) {
	raw, err := c.conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	failed := raw.Control(func(fd uintptr) { cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return cred, errors.Join(failed, err)
}

// until breaks the connection when ctx ends. The kernel orders that against the
// other side's writes: each either arrived before, and can still be read, or fails.
func (c *channel) until(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, func() {
		_ = c.conn.CloseRead()
		_ = c.conn.SetWriteDeadline(time.Now())
	})
}

func header(kind byte, n int) []byte { return binary.BigEndian.AppendUint64([]byte{kind}, uint64(n)) }

func (c *channel) send(kind byte, content []byte) error {
	frame := net.Buffers{header(kind, len(content)), content}
	_, err := frame.WriteTo(c.conn)
	return err
}

// refuse tells the other side why, if it still listens.
func (c *channel) refuse(reason error) {
	_ = c.conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
	why := []byte(reason.Error())
	_ = c.send(frameRefuse, why[:min(len(why), maxReason)])
}

func (c *channel) sendFiles(files []syscall.Conn) error {
	for some := range slices.Chunk(files, filesPerFrame) {
		fds := make([]int, len(some))
		for i, f := range some {
			// Fd would put the descriptor, which both processes use, in blocking mode.
			raw, err := f.SyscallConn()
			if err == nil {
				err = raw.Control(func(fd uintptr) { fds[i] = int(fd) })
			}
			if err != nil {
				return err
			}
		}
		if _, _, err := c.conn.WriteMsgUnix(header(frameFiles, 0), unix.UnixRights(fds...), nil); err != nil {
			return err
		}
	}
	return nil
}

// receive returns the content of the next frame, which must be of that kind.
func (c *channel) receive(want byte) ([]byte, error) {
	var head [frameHeaderLen]byte
	for head[0] = frameFiles; head[0] == frameFiles; {
		if err := c.readHeader(head[:]); err != nil {
			return nil, err
		}
	}
	kind, size := head[0], binary.BigEndian.Uint64(head[1:])
	switch {
	case kind == frameAdmin:
		rest, _ := io.ReadAll(io.LimitReader(c.conn, maxReason))
		var reply struct{ Error string }
		_ = json.Unmarshal(append(head[:], rest...), &reply) // with no reason, it is still a refusal
		return nil, refusal(reply.Error)
	case kind == frameRefuse && size <= maxReason:
		why, _ := c.read(int(size))
		return nil, refusal(why)
	case kind != want || size > maxFrame:
		return nil, fmt.Errorf("the other process sent a frame %q of %d bytes, out of turn", kind, size)
	}
	return c.read(int(size))
}

func (c *channel) read(size int) (b []byte, err error) {
	for len(b) < size {
		have := len(b)
		more := min(size-have, max(have, growBy))
		b = slices.Grow(b, more)[:have+more]
		if _, err := io.ReadFull(c.conn, b[have:]); err != nil {
			return nil, errGone
		}
	}
	return b, nil
}

func (c *channel) readHeader(head []byte) error {
	oob := make([]byte, unix.CmsgSpace(4*filesPerFrame))
	n, oobLen, flags, _, err := c.conn.ReadMsgUnix(head, oob)
	if err != nil || n == 0 {
		return errGone
	}
	messages, _ := unix.ParseSocketControlMessage(oob[:oobLen])
	for i := range messages {
		fds, _ := unix.ParseUnixRights(&messages[i])
		for _, fd := range fds {
			c.files = append(c.files, os.NewFile(uintptr(fd), "inherited"))
		}
	}
	if flags&unix.MSG_CTRUNC != 0 || len(c.files) > maxFiles {
		return errors.New("not all descriptors arrived (raise the limit on open files)")
	}
	if _, err := io.ReadFull(c.conn, head[n:]); err != nil {
		return errGone
	}
	return nil
}

func (c *channel) closeFiles() {
	for _, f := range c.files {
		f.Close()
	}
	c.files = nil
}
