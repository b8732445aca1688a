package cli

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/config"
)

// describeChoice names what a listener or a peer chooses, as in "3=m3ua,discard".
func describeChoice(name config.Word, byPPID map[uint32]config.Word) string {
	var parts []string
	for _, ppid := range slices.Sorted(maps.Keys(byPPID)) {
		parts = append(parts, fmt.Sprintf("%d=%s", ppid, byPPID[ppid]))
	}
	if name != "" {
		parts = append(parts, string(name))
	}
	return strings.Join(parts, ",")
}

// uses is a config.Handlers that makes nothing, and notes the choices that each
// handler is part of.
type uses struct {
	config.Handlers
	choices map[config.Word]map[string]bool
}

func (u uses) Get(name config.Word, byPPID map[uint32]config.Word) (handler.Handler, error) {
	for _, used := range append(slices.Collect(maps.Values(byPPID)), name) {
		if u.choices[used] == nil {
			u.choices[used] = map[string]bool{}
		}
		u.choices[used][describeChoice(name, byPPID)] = true
	}
	return nil, nil
}

// shared hides the optional methods of a handler that something else starts and
// stops. Its associations cannot pass to another process, since a handler
// restores all of its own in one call.
type shared struct{ handler.Handler }

func (s *settings) Get(name config.Word, byPPID map[uint32]config.Word) (handler.Handler, error) {
	if len(byPPID) == 0 {
		h, err := s.named(string(name))
		if s.owners[h] != nil {
			return shared{h}, nil
		}
		return h, err
	}
	key := describeChoice(name, byPPID)
	if s.muxes[key] != nil {
		return s.muxes[key], nil
	}
	var owned []handler.Handler
	child := func(name config.Word) (handler.Handler, error) {
		h, err := s.named(string(name))
		if err != nil || len(s.uses.choices[name]) > 1 || !s.fresh(string(name)) {
			return shared{h}, err
		}
		owned = append(owned, h)
		return h, nil
	}
	var fallback handler.Handler
	var err error
	if name != "" {
		if fallback, err = child(name); err != nil {
			return nil, err
		}
	}
	children := map[uint32]handler.Handler{}
	for _, ppid := range slices.Sorted(maps.Keys(byPPID)) {
		if children[ppid], err = child(byPPID[ppid]); err != nil {
			return nil, err
		}
	}
	s.muxes[key] = handler.NewMux(children, fallback)
	for _, h := range owned {
		s.owners[h] = s.muxes[key]
	}
	return s.muxes[key], nil
}
