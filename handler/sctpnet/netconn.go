package sctpnet

import (
	"context"
	"errors"
	"net"
	"sync"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/handoff"
)

// maxWrite is the largest message that a NetConn sends.
const maxWrite = 64 << 10

// NetConn returns a view of the connection as a stream of bytes. A Write of up
// to 64 KiB is one message with the given stream and PPID; a longer one is
// several. A Read returns bytes of one message, from whichever stream, and keeps
// what does not fit for the next. Use one view at a time, in place of
// ReadMessage.
func (c *Conn) NetConn(stream uint16, ppid uint32) net.Conn {
	return &netConn{Conn: c, stream: stream, ppid: ppid, size: maxWrite}
}

type netConn struct {
	*Conn
	stream uint16
	ppid   uint32

	reading sync.Mutex
	partial *handoff.Item // its Data is what is left to read

	writing sync.Mutex
	size    int
}

func (n *netConn) Read(p []byte) (int, error) {
	n.reading.Lock()
	defer n.reading.Unlock()
	ctx := context.Background()
	if err := n.check(ctx, &n.readBy); err != nil {
		return 0, n.fail("read", err)
	}
	if len(p) == 0 {
		return 0, nil
	}
	if n.partial == nil {
		var err error
		if n.partial, err = n.next(ctx); err != nil {
			return 0, err
		}
	}
	count := copy(p, n.partial.Data)
	if n.partial.Data = n.partial.Data[count:]; len(n.partial.Data) == 0 {
		n.partial.Free()
		n.partial = nil
	}
	return count, nil
}

func (n *netConn) Write(p []byte) (written int, err error) {
	n.writing.Lock()
	defer n.writing.Unlock()
	ctx := context.Background()
	if err := n.check(ctx, &n.writeBy); err != nil {
		return 0, n.fail("write", err)
	}
	for written < len(p) {
		data := p[written:min(written+n.size, len(p))]
		switch err := n.WriteMessage(ctx, handler.Message{Data: data, Stream: n.stream, PPID: n.ppid}); {
		case err == nil:
			written += len(data)
		case errors.Is(err, handler.ErrTooLarge) && len(data) > 1:
			n.size = len(data) / 2 // MaxMessage is set below maxWrite
		default:
			return written, err
		}
	}
	return written, nil
}
