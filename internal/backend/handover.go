package backend

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/io/link"
)

// Portable is a link that can pass to another process. All three back ends are.
//
// The old process calls Export while it runs, and the new one Adopt, then Serve
// for each port that it wants. The old one stops its shards and calls Pause, and
// the new one calls Resume and uses its ports. Then the old one calls Close, or,
// if the new one failed at any point and is gone, Resume.
type Portable interface {
	link.Link
	// Export returns what Adopt needs. The ports stay in use, but until Resume
	// the link opens and closes nothing when the host changes.
	Export() (*Parcel, error)
	// Pause returns what Resume needs in the new process. No port may be in use
	// from now until Resume; received packets and lent buffers are taken back.
	// Serve, Release and Close no longer change anything in the kernel.
	Pause() []byte
	// Resume makes this process the link's user, and has the kernel deliver just
	// the ports that were served here. The new process passes what Pause
	// returned; the old one passes nil, and may do so without having paused.
	// It does every step that it can: after an error the ports are still usable.
	Resume(paused []byte) error
}

// Parcel is an exported link.
type Parcel struct {
	// State is versioned, and holds the steering key.
	State []byte
	// Files are duplicates, in an order that State relies on.
	Files []*os.File
}

// version rises when the state, the rings or the BPF maps change their layout.
const version = 1

type envelope struct {
	Version int
	Backend string
	Config  link.Config
	Body    json.RawMessage
}

// Add puts a duplicate of a descriptor into the parcel and returns its position.
func (p *Parcel) Add(fd int) (int, error) {
	dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return 0, fmt.Errorf("export the link: %w (raise the limit on open files)", err)
	}
	p.Files = append(p.Files, os.NewFile(uintptr(dup), "link"))
	return len(p.Files) - 1, nil
}

// Take returns a duplicate of the descriptor at a position, or -1 and an error.
func (p *Parcel) Take(position int) (int, error) {
	if position < 0 || position >= len(p.Files) {
		return -1, fmt.Errorf("the link's state names descriptor %d, but %d came with it", position, len(p.Files))
	}
	return unix.FcntlInt(p.Files[position].Fd(), unix.F_DUPFD_CLOEXEC, 0)
}

// Close closes the parcel's files, which disturbs no link.
func (p *Parcel) Close() {
	for _, f := range p.Files {
		f.Close()
	}
	p.Files = nil
}

// Seal stores a back end's state in the parcel.
func Seal[State any](p *Parcel, backend string, cfg link.Config, state State) error {
	body, err := json.Marshal(state)
	if err == nil {
		p.State, err = json.Marshal(envelope{version, backend, cfg, body})
	}
	return err
}

var adopters = map[string]func(link.Config, json.RawMessage, *Parcel) (Portable, error){}

// Register lets Adopt rebuild a back end's links. Back ends call it from init,
// which keeps take-over out of their public interface.
func Register[State any](backend string, adopt func(link.Config, State, *Parcel) (Portable, error)) {
	adopters[backend] = func(cfg link.Config, body json.RawMessage, p *Parcel) (Portable, error) {
		var state State
		if err := json.Unmarshal(body, &state); err != nil {
			return nil, damaged(err)
		}
		return adopt(cfg, state, p)
	}
}

func damaged(err error) error { return fmt.Errorf("the link's state is damaged: %w", err) }

func (p *Parcel) open() (e envelope, err error) {
	if err := json.Unmarshal(p.State, &e); err != nil {
		return e, damaged(err)
	}
	if e.Version != version {
		return e, fmt.Errorf("the link's state has version %d and this release reads %d: restart in place of a take-over", e.Version, version)
	}
	if err := Check(e.Config); err != nil {
		return e, damaged(err)
	}
	return e, nil
}

// Describe returns the name and configuration of the link in the parcel.
func (p *Parcel) Describe() (backend string, cfg link.Config, err error) {
	e, err := p.open()
	return e.Backend, e.Config, err
}

// Adopt rebuilds the link in a parcel, which the caller still closes. It does the
// slow work while the old process runs, and changes nothing that the two share.
// The link's ports may not be used before Resume.
func Adopt(p *Parcel) (Portable, error) {
	e, err := p.open()
	if err != nil {
		return nil, err
	}
	adopt := adopters[e.Backend]
	if adopt == nil {
		return nil, fmt.Errorf("the running link is of kind %q, which this program lacks: restart in place of a take-over", e.Backend)
	}
	return adopt(e.Config, e.Body, p)
}

// Check reports what is wrong with a configuration.
func Check(cfg link.Config) error {
	if cfg.Shards < 1 || cfg.Shards > link.MaxShards {
		return fmt.Errorf("%d shards: use from 1 to %d", cfg.Shards, link.MaxShards)
	}
	if last := int(slices.Max(cfg.Steering.Buckets[:])); last >= cfg.Shards {
		return fmt.Errorf("the steering names shard %d, but there are %d: make it with link.NewSteering(%[2]d)", last, cfg.Shards)
	}
	if slices.ContainsFunc(cfg.Interfaces, func(name string) bool { return strings.TrimSpace(name) == "" }) {
		return errors.New("an interface has an empty name: remove it from the list")
	}
	return nil
}
