package takeover

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/shard"
)

// Steps names the points that the new process passes before it confirms.
var Steps = []string{"connected", "asked", "offered", "set up", "ready", "received", "restored"}

// AtStep is called at each of [Steps]. Tests replace it, to fail there.
var AtStep = func(string) error { return nil }

// patience bounds each wait for the old process, which has shorter limits of its
// own and explains them.
const patience = 2 * time.Minute

// Offer is a running gateway that is ready to be taken.
type Offer struct {
	// Parcel is for backend.Adopt.
	Parcel *backend.Parcel
	// Sockets holds the listeners by name. Do not accept on them before Take has
	// succeeded.
	Sockets map[string]*os.File

	channel *channel
	pid     int
	terms   shard.Terms
}

// Ask asks for the gateway behind conn, a fresh connection to its admin socket,
// which it takes charge of. The old process runs on as before. Close the offer.
func Ask(ctx context.Context, conn *net.UnixConn) (_ *Offer, err error) {
	c := &channel{conn: conn}
	o := &Offer{channel: c, Sockets: map[string]*os.File{}}
	defer func() {
		if err != nil {
			o.Close(err)
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	defer c.until(ctx)()
	peer, err := c.peer()
	if err != nil {
		return nil, err
	}
	// The kernel reports the process that made the socket, which may be long gone.
	if me := os.Geteuid(); me != 0 && peer.Uid != 0 && int(peer.Uid) != me {
		return nil, fmt.Errorf("the running gateway belongs to user %d (run as that user, or as root)", peer.Uid)
	}
	if err := AtStep("connected"); err != nil {
		return nil, err
	}
	if _, err := fmt.Fprintf(conn, "{\"command\":%q}\n", Command); err != nil {
		return nil, errGone
	}
	if err := AtStep("asked"); err != nil {
		return nil, err
	}
	content, err := c.receive(frameOffer)
	if err != nil {
		return nil, fromOld(err)
	}
	if err := o.open(content); err != nil {
		return nil, err
	}
	if err := AtStep("offered"); err != nil {
		return nil, err
	}
	return o, nil
}

func (o *Offer) open(content []byte) error {
	var m offer
	err := json.Unmarshal(content, &m)
	// A later release may have changed the rest, so the version comes first.
	if m.Version != 0 || err == nil {
		if err := checkVersion(m.Version); err != nil {
			return err
		}
	}
	files := o.channel.files
	if err != nil || m.LinkFiles < 0 || m.LinkFiles+len(m.Sockets) != len(files) {
		return errors.New("the running gateway's offer is damaged")
	}
	o.Parcel, o.terms, o.pid = &backend.Parcel{State: m.Link, Files: files[:m.LinkFiles]}, m.Terms, m.PID
	for i, name := range m.Sockets {
		o.Sockets[name] = files[m.LinkFiles+i]
	}
	return nil
}

func fromOld(err error) error {
	var reason refusal
	if errors.As(err, &reason) {
		return fmt.Errorf("the running gateway called it off: %w", err)
	}
	return err
}

// Close closes the offer's descriptors and the connection. A reason, if not nil,
// goes into the old process's log.
func (o *Offer) Close(reason error) {
	if reason != nil {
		o.channel.refuse(reason)
	}
	o.channel.closeFiles()
	o.channel.conn.Close()
}

// Take makes g the gateway, and runs it. Its link is the adopted parcel, and its
// group was started on Standby. After an error it has sent nothing: call the
// group's Abandon and the link's Close.
//
// If the link cannot be put to use once the take-over is decided, the error wraps
// ErrLost.
func (o *Offer) Take(ctx context.Context, g Gateway) (Result, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c := o.channel
	defer c.until(ctx)()
	var s *state
	var start time.Time
	for _, step := range []struct {
		name string
		run  func() error
	}{
		{"set up", func() error { return g.Group.Accept(ctx, o.terms, g.Names) }},
		{"ready", func() error { return c.sendOrExplain(frameReady) }},
		{"received", func() error {
			content, err := c.receive(frameState)
			if start = time.Now(); err == nil {
				s, err = unmarshal(content)
			}
			return fromOld(err)
		}},
		{"restored", func() error { return g.Group.Restore(ctx, &s.group, g.Names) }},
	} {
		if err := step.run(); err != nil {
			return Result{}, err
		}
		if err := AtStep(step.name); err != nil {
			return Result{}, err
		}
	}
	if err := c.sendOrExplain(frameConfirm); err != nil {
		return Result{}, err
	}
	if err := g.Link.Resume(s.link); err != nil {
		return Result{}, fmt.Errorf("%w: %w", ErrLost, err)
	}
	g.Group.Resume()
	g.Group.Run()
	return Result{PID: o.pid, Associations: o.terms.Associations, Paused: time.Since(start)}, nil
}

// ErrLost marks a failure after which neither process has the associations.
var ErrLost = errors.New("the old process has let go, and this one cannot carry on")

// sendOrExplain sends an empty frame, or finds out why the old process no longer
// listens.
func (c *channel) sendOrExplain(kind byte) error {
	if _, err := c.conn.Write(header(kind, 0)); err == nil {
		return nil
	}
	_ = c.conn.SetReadDeadline(time.Now().Add(time.Second))
	_, err := c.receive(frameRefuse)
	return fromOld(err)
}
