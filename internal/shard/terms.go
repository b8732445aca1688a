package shard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/linkset-gw/linkset/handler"
)

// Names gives each handler the name by which the next process knows it.
type Names func(handler.Handler) string

// keys tells apart the handlers that share a name by their order.
func (g *Group) keys(names Names) map[*host]string {
	keys, seen := map[*host]string{}, map[string]int{}
	for _, h := range *g.hosts.Load() {
		name := names(h.handler)
		if seen[name]++; seen[name] > 1 {
			name = fmt.Sprintf("%s#%d", name, seen[name])
		}
		keys[h] = name
	}
	return keys
}

func (g *Group) hostsByKey(names Names) map[string]*host {
	hosts := map[string]*host{}
	for h, key := range g.keys(names) {
		hosts[key] = h
	}
	return hosts
}

// Terms is what a successor must be able to carry on. It passes between releases
// as JSON.
type Terms struct {
	// Associations and Memory are totals; Adler32 counts those with that checksum.
	Associations int            `json:"associations"`
	Adler32      int            `json:"adler32"`
	Memory       int            `json:"memory"`
	Handlers     []HandlerTerms `json:"handlers"`
}

// HandlerTerms is the part of a portable handler.
type HandlerTerms struct {
	Name         string `json:"name"`
	Associations int    `json:"associations"`
	// Ports lists the listeners through which it has associations.
	Ports []uint16 `json:"ports"`
	// Own is from a handler.Negotiator.
	Own []byte `json:"own"`
}

// Terms describes the running group.
func (g *Group) Terms(ctx context.Context, names Names) (Terms, error) {
	var t Terms
	var mu sync.Mutex
	parts := map[*host]*HandlerTerms{}
	for h, key := range g.keys(names) {
		if _, ok := h.handler.(handler.Portable); ok {
			parts[h] = &HandlerTerms{Name: key}
		}
	}
	listeners := g.rules.Load().listeners
	err := await(ctx, g.sweep(func(c *conn) {
		part, st := parts[c.host], c.assoc.Status()
		if part == nil {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		part.Associations++
		t.Associations++
		if t.Memory += st.SendMemory + st.ReceiveMemory; st.Adler32 {
			t.Adler32++
		}
		if !c.info.Outgoing && listeners[st.LocalPort].host == c.host && !slices.Contains(part.Ports, st.LocalPort) {
			part.Ports = append(part.Ports, st.LocalPort)
		}
	}))
	if err != nil {
		return Terms{}, err
	}
	for h, part := range parts {
		if n, ok := h.handler.(handler.Negotiator); ok {
			if part.Own, err = control(ctx, h, n.Terms); err != nil {
				return Terms{}, fmt.Errorf("handler %s: %w", part.Name, err)
			}
		}
		t.Handlers = append(t.Handlers, *part)
	}
	slices.SortFunc(t.Handlers, func(a, b HandlerTerms) int { return cmp.Compare(a.Name, b.Name) })
	return t, nil
}

// Accept names the first thing in t that this started group cannot carry on.
func (g *Group) Accept(ctx context.Context, t Terms, names Names) error {
	switch {
	case g.checksum == CRC32c && t.Adler32 > 0:
		return fmt.Errorf("checksum: %d associations use Adler-32 (keep adler32, or use auto)", t.Adler32)
	case g.checksum == Adler32 && t.Associations > t.Adler32:
		return fmt.Errorf("checksum: %d associations use CRC32c (keep crc32c, or use auto)", t.Associations-t.Adler32)
	case g.maxAssociations > 0 && t.Associations > g.maxAssociations:
		return fmt.Errorf("limits: %d associations are up, and the new limit is %d (raise it)", t.Associations, g.maxAssociations)
	}
	hosts, listeners := g.hostsByKey(names), g.rules.Load().listeners
	for _, part := range t.Handlers {
		h := hosts[part.Name]
		for _, port := range part.Ports {
			if h == nil || listeners[port].host != h {
				return fmt.Errorf("listener on port %d: handler %q has associations there (keep the listener as it is, or remove it by a reload first)", port, part.Name)
			}
		}
		if part.Associations > 0 && h.portable() == nil {
			return errNoHeir(part.Name)
		}
		if n, ok := h.portable().(handler.Negotiator); ok && part.Own != nil {
			if _, err := control(ctx, h, func() (bool, error) { return true, n.Accept(part.Own) }); err != nil {
				return fmt.Errorf("handler %s: %w", part.Name, err)
			}
		}
	}
	return nil
}

func errNoHeir(name string) error {
	return fmt.Errorf("handler %q has associations, and is missing here or does not support take-over (put it back, or restart)", name)
}

// portable returns nil for a nil host, too.
func (h *host) portable() handler.Portable {
	if h == nil {
		return nil
	}
	p, _ := h.handler.(handler.Portable)
	return p
}

// control returns the answer of a function that runs on a control goroutine.
func control[T any](ctx context.Context, h *host, f func() (T, error)) (T, error) {
	type answer struct {
		value T
		err   error
	}
	a, err := ask(ctx, h.serve, func() answer {
		a := answer{err: errors.New("the handler panicked (see the log)")}
		h.call(func() { a.value, a.err = f() })
		return a
	})
	return a.value, cmp.Or(err, a.err)
}
