package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/logs"
	"github.com/linkset-gw/linkset/internal/shard"
	"github.com/linkset-gw/linkset/internal/takeover"
	"github.com/linkset-gw/linkset/internal/text"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

func (n *Node) commands() map[string]admin.Command {
	all := map[string]admin.Command{
		takeover.Command: n.give,
		"status":         n.status,
		"capture":        n.capture,
		"reload":         says(0, n.reloadCommand),
		"log-level":      says(0, n.changes(n.logLevel)),
		"close":          says(1, n.changes(n.closeCommand)),
		"abort":          says(1, n.changes(n.abortCommand)),
		"primary":        says(2, n.changes(n.primaryCommand)),
		"command":        says(2, n.changes(n.handlerCommand)),
	}
	for _, name := range []string{"block", "unblock", "route"} {
		ask := func(ctx context.Context, args []string) (string, error) {
			return n.askHandlers(ctx, n.current.Load().all, name, args)
		}
		if name != "route" {
			ask = n.changes(ask)
		}
		all[name] = says(1, ask)
	}
	return all
}

// action takes arguments and answers in words.
type action = func(context.Context, []string) (string, error)

// changes keeps an action out of a take-over, in which its effect could be lost.
func (n *Node) changes(act action) action {
	return func(ctx context.Context, args []string) (string, error) {
		n.changing.Lock()
		defer n.changing.Unlock()
		if phase(n.phase.Load()) == replaced {
			return "", errReplaced
		}
		return act(ctx, args)
	}
}

var errReplaced = errors.New("another process has just taken over (repeat the command)")

// says makes a command of an action that needs some arguments.
func says(least int, f action) admin.Command {
	return func(ctx context.Context, c *admin.Call) (admin.Reply, error) {
		if len(c.Args) < least {
			return admin.Reply{}, fmt.Errorf("%s needs %d argument(s) (see its --help)", c.Command, least)
		}
		answer, err := f(context.WithoutCancel(ctx), c.Args)
		return admin.Reply{Text: answer}, err
	}
}

func (n *Node) reloadCommand(context.Context, []string) (string, error) {
	if reload := n.current.Load().Reload; reload != nil {
		return reload()
	}
	return "", errors.New("this gateway is embedded in a program and has no config file (that program can call Reload)")
}

func (n *Node) logLevel(_ context.Context, args []string) (string, error) {
	level := n.current.Load().Level
	switch {
	case len(args) == 0:
		return n.log.Level().String(), nil
	case level == nil:
		return "", errors.New("the log belongs to the program that embeds this gateway (change its level there)")
	}
	to, err := logs.ParseLevel(args[0])
	if err != nil {
		return "", err
	}
	level.SetLevel(to)
	n.log.Log(max(to, zap.InfoLevel), "log level changed by the operator", zap.Stringer("to", to))
	return "the log level is now " + to.String(), nil
}

// find returns the association with an ID, or those of a configured peer.
func (n *Node) find(ctx context.Context, name string) (found []shard.Entry, err error) {
	a := n.current.Load()
	if slices.Contains(a.peerNames(), name) {
		err = n.visit(ctx, true, func(e *shard.Entry) {
			if e.Peer == name {
				found = append(found, *e)
			}
		})
		if err == nil && len(found) == 0 {
			err = fmt.Errorf("peer %s has no association (see status peers)", name)
		}
		return found, err
	}
	if id, bad := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(name), "0x"), 16, 64); bad == nil {
		ctx, cancel := context.WithTimeout(ctx, answerTimeout)
		defer cancel()
		if e, err := n.group.Find(ctx, assoc.ID(id)); !errors.Is(err, shard.ErrNotFound) {
			return []shard.Entry{e}, stuck(err)
		}
	}
	return nil, fmt.Errorf("%q is neither an association nor a configured peer (%s)", name, a.suggestPeer(name, "status associations lists the IDs"))
}

// steer acts on the associations that name stands for, and says what it did.
func (n *Node) steer(ctx context.Context, name, outcome string, act func(shard.Entry) error) (string, error) {
	found, err := n.find(ctx, name)
	if err != nil {
		return "", err
	}
	var lines []string
	for _, e := range found {
		if failed := act(e); failed != nil {
			err = failed
			continue
		}
		n.log.Info("association steered by the operator", zap.Stringer("association", e.Status.ID), zap.String("peer", e.Peer), zap.String("outcome", outcome))
		lines = append(lines, fmt.Sprintf("association %v %s", e.Status.ID, outcome))
	}
	if len(lines) == 0 {
		return "", err
	}
	return strings.Join(lines, "\n"), nil
}

func (n *Node) closeCommand(ctx context.Context, args []string) (string, error) {
	return n.steer(ctx, args[0], "is shutting down", func(e shard.Entry) error {
		e.Association.Shutdown()
		return nil
	})
}

func (n *Node) abortCommand(ctx context.Context, args []string) (string, error) {
	return n.steer(ctx, args[0], "is aborted", func(e shard.Entry) error {
		e.Association.Abort(cmp.Or(strings.Join(args[1:], " "), "aborted by the operator"))
		return nil
	})
}

func (n *Node) primaryCommand(ctx context.Context, args []string) (string, error) {
	addr, err := yamlfile.ParseAddr(args[1])
	if err != nil {
		return "", err
	}
	return n.steer(ctx, args[0], fmt.Sprintf("now prefers %v", addr), func(e shard.Entry) error {
		var usable []string
		for _, p := range e.Status.Paths {
			if p.State != assoc.PathBarred {
				usable = append(usable, p.Remote.String())
			}
		}
		if !slices.Contains(usable, addr.String()) {
			return fmt.Errorf("association %v has no path to %v that it may use (use %s)", e.Status.ID, addr, text.Or(usable))
		}
		return e.Association.SetPrimary(addr)
	})
}

func (n *Node) handlerCommand(ctx context.Context, args []string) (string, error) {
	a := n.current.Load()
	var names []string
	for _, h := range a.all {
		if strings.EqualFold(a.names[h], args[0]) {
			return n.askHandlers(ctx, []handler.Handler{h}, args[1], args[2:])
		}
		names = append(names, a.names[h])
	}
	return "", fmt.Errorf("no handler called %q is running (%s)", args[0], text.Suggest(args[0], names))
}

// askHandlers passes a command to the first handler that knows it.
func (n *Node) askHandlers(ctx context.Context, among []handler.Handler, name string, args []string) (string, error) {
	var asked []string
	for _, h := range among {
		asked = append(asked, n.current.Load().names[h])
		if commander, ok := h.(handler.Commander); ok {
			answer, err := control(ctx, n, h, func() (string, error) { return commander.Command(name, args) })
			if !errors.Is(err, errors.ErrUnsupported) {
				return answer, err
			}
		}
	}
	return "", fmt.Errorf("%q is not a command of the handler %s (block, unblock and route belong to m3ua)", name, text.Or(asked))
}

// control runs f on a handler's control goroutine.
func control[T any](ctx context.Context, n *Node, h handler.Handler, f func() (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*answerTimeout)
	defer cancel()
	var value T
	var failure error
	if err := n.group.Control(ctx, cmp.Or(n.current.Load().Owners[h], h), func() { value, failure = f() }); err != nil {
		// f may still be running, so its results are not ours to read.
		return *new(T), fmt.Errorf("handler %s does not answer: %w", n.current.Load().names[h], err)
	}
	return value, failure
}

// visit shows f every association, or those with a peer's name, on the calling
// goroutine.
func (n *Node) visit(ctx context.Context, namedOnly bool, f func(*shard.Entry)) error {
	if phase(n.phase.Load()) == starting {
		return errStarting
	}
	ctx, cancel := context.WithTimeout(ctx, 6*answerTimeout)
	defer cancel()
	walk := n.group.Visit
	if namedOnly {
		walk = n.group.VisitNamed
	}
	return stuck(walk(ctx, func(e shard.Entry) bool {
		f(&e)
		return true
	}))
}
