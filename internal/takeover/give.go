// Package takeover passes a running gateway to another process, over a Unix
// socket.
//
// The old process offers its descriptors and its terms, and runs on while the new
// one does its slow set-up. When that is ready, the old one pauses and sends its
// state. The take-over is decided by one write: the new process sends no packet
// unless its confirmation was written, and the old one, before it carries on,
// shuts the socket so that it no longer can be.
package takeover

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/shard"
)

// Command is the admin command that starts a take-over.
const Command = "takeover"

// Gateway is what passes from one process to the next.
type Gateway struct {
	Link  backend.Portable
	Group *shard.Group
	Names shard.Names
}

// Patience bounds the steps of a take-over.
type Patience struct {
	// SetUp is for the new process to get ready, and Drain for the old one's
	// handlers. Traffic flows during both.
	SetUp, Drain time.Duration
	// Pause is the least that the old process stays paused before it carries on by
	// itself. It adds to that for each association and each byte buffered.
	Pause time.Duration
}

// DefaultPatience keeps a failed take-over's pause well below the time after which
// a peer with signaling timers gives up.
var DefaultPatience = Patience{SetUp: 30 * time.Second, Drain: 10 * time.Second, Pause: 2 * time.Second}

const (
	pausePerAssociation = 20 * time.Microsecond
	pausePerByte        = 10 * time.Nanosecond
)

// offer is the first frame, in JSON. The link's descriptors come before it, and
// then the sockets in the order of their names.
type offer struct {
	Version   int             `json:"version"`
	PID       int             `json:"pid"`
	Link      json.RawMessage `json:"link"`
	LinkFiles int             `json:"link_files"`
	Sockets   []string        `json:"sockets"`
	Terms     shard.Terms     `json:"terms"`
}

// Socket is a listener that both processes answer on.
type Socket struct {
	Name string
	Conn syscall.Conn
}

// Result describes a take-over that succeeded.
type Result struct {
	// PID is the other process, or zero if it is in another PID namespace.
	PID          int
	Associations int
	// Paused is how long this process saw the gateway paused.
	Paused time.Duration
}

// Give offers a running gateway to the process at the other end of conn. After an
// error the gateway carries on. Otherwise it is paused for good: call the group's
// Abandon and the link's Close. The caller allows one Give at a time, and no
// reload or shutdown during it; ending ctx calls it off, if it is still undecided.
func Give(ctx context.Context, conn *net.UnixConn, g Gateway, sockets []Socket, p Patience) (r Result, err error) {
	c := &channel{conn: conn}
	defer func() {
		if c.closeFiles(); err != nil {
			c.refuse(err)
		}
	}()
	peer, err := c.peer()
	if err != nil {
		return r, err
	}
	if peer.Uid != 0 && int(peer.Uid) != os.Geteuid() {
		return r, fmt.Errorf("user %d may not take over a gateway of user %d (run as that user, or as root)", peer.Uid, os.Geteuid())
	}
	r.PID = int(peer.Pid)

	parcel, err := g.Link.Export()
	defer func() {
		if err != nil {
			_ = conn.CloseRead() // from here on no confirmation can be written
			err = errors.Join(err, g.Link.Resume(nil))
			g.Group.Resume()
		}
	}()
	if err != nil {
		return r, err
	}
	var terms shard.Terms
	err = c.within(ctx, p.SetUp, "get ready", func(ctx context.Context) (err error) {
		defer parcel.Close()
		if terms, err = g.Group.Terms(ctx, g.Names); err == nil {
			err = c.sendOffer(parcel, sockets, terms)
		}
		if err == nil {
			_, err = c.receive(frameReady)
		}
		return err
	})
	if err != nil {
		return r, err
	}
	draining, cancel := context.WithTimeout(ctx, p.Drain)
	defer cancel()
	if err = g.Group.Drain(draining, g.Names); err != nil {
		return r, err
	}
	limit := p.Pause + time.Duration(terms.Associations)*pausePerAssociation + time.Duration(terms.Memory)*pausePerByte
	start := time.Now()
	err = c.within(ctx, limit, "confirm", func(ctx context.Context) error { return c.handOver(ctx, g) })
	r.Associations, r.Paused = terms.Associations, time.Since(start)
	return r, err
}

// within runs a step whose reads and writes fail once its time is up.
func (c *channel) within(ctx context.Context, limit time.Duration, what string, step func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("the new process did not %s within %v", what, limit.Round(time.Millisecond)))
	defer cancel()
	defer c.until(ctx)()
	err := step(ctx)
	var reason refusal
	switch {
	case errors.As(err, &reason):
		return fmt.Errorf("the new process gave up: %w", err)
	case err != nil && ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)):
		return context.Cause(ctx)
	}
	return err
}

func (c *channel) sendOffer(parcel *backend.Parcel, sockets []Socket, terms shard.Terms) error {
	o := offer{Version: StateVersion, PID: os.Getpid(), Link: parcel.State, LinkFiles: len(parcel.Files), Terms: terms}
	var files []syscall.Conn
	for _, f := range parcel.Files {
		files = append(files, f)
	}
	for _, s := range sockets {
		o.Sockets, files = append(o.Sockets, s.Name), append(files, s.Conn)
	}
	content, err := json.Marshal(o)
	if err == nil {
		err = c.sendFiles(files)
	}
	if err == nil {
		err = c.send(frameOffer, content)
	}
	return err
}

func (c *channel) handOver(ctx context.Context, g Gateway) error {
	if err := g.Group.Pause(ctx); err != nil {
		return err
	}
	s := state{link: g.Link.Pause()}
	saved, err := g.Group.Save(ctx, g.Names)
	if err != nil {
		return err
	}
	s.group = *saved
	if err := c.send(frameState, s.marshal()); err != nil {
		return errGone
	}
	_, err = c.receive(frameConfirm)
	return err
}
