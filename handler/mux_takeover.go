package handler

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
)

const muxVersion = 1

type muxState struct {
	Version  int             `json:"version"`
	Handlers []muxChildState `json:"handlers"`
}

type muxChildState struct {
	// Key is the handler's lowest PPID, or "fallback".
	Key   string `json:"key"`
	State []byte `json:"state"`
	// Open lists the associations that it has a session on; Dialed, those among
	// them that are its alone.
	Open   []ID `json:"open"`
	Dialed []ID `json:"dialed"`
}

type portableMux struct{ *mux }

func (m *portableMux) Drain(ctx context.Context) (func(), error) {
	var undos []func()
	undoAll := func() {
		for _, undo := range slices.Backward(undos) {
			undo()
		}
	}
	for _, child := range m.children {
		if d, ok := child.(Drainer); ok {
			undo, err := d.Drain(ctx)
			if undo != nil {
				undos = append(undos, undo)
			}
			if err != nil {
				return undoAll, err
			}
		}
	}
	return undoAll, nil
}

// gather returns what get says of each child.
func (m *portableMux) gather(get func(Portable) ([]byte, error)) (muxState, error) {
	state := muxState{Version: muxVersion}
	for i, child := range m.children {
		saved, err := get(child.(Portable))
		if err != nil {
			return state, fmt.Errorf("handler for PPID %s: %w", m.keys[i], err)
		}
		state.Handlers = append(state.Handlers, muxChildState{Key: m.keys[i], State: saved})
	}
	return state, nil
}

// match passes each part of what the old process gathered to the child that
// now has its PPID.
func (m *portableMux) match(saved []byte, put func(child int, c muxChildState) error) error {
	var state muxState
	if err := json.Unmarshal(saved, &state); err != nil {
		return fmt.Errorf("saved state is not that of a choice by PPID: %w", err)
	}
	if state.Version != muxVersion {
		return fmt.Errorf("saved choice by PPID has version %d, and this release reads %d", state.Version, muxVersion)
	}
	matched := make([]bool, len(m.children))
	for _, c := range state.Handlers {
		i, ok := m.fallback, m.fallback >= 0
		if ppid, err := strconv.ParseUint(c.Key, 10, 32); err == nil {
			i, ok = m.byPPID[uint32(ppid)]
		}
		if !ok || matched[i] {
			return fmt.Errorf("PPID %s no longer has a handler of its own: put it back, or restart in place of taking over", c.Key)
		}
		matched[i] = true
		if err := put(i, c); err != nil {
			return fmt.Errorf("handler for PPID %s: %w", c.Key, err)
		}
	}
	return nil
}

func (m *portableMux) Terms() ([]byte, error) {
	state, err := m.gather(termsOf[Portable])
	if err != nil {
		return nil, err
	}
	return json.Marshal(state)
}

func (m *portableMux) Accept(terms []byte) error {
	return m.match(terms, func(i int, c muxChildState) error { return offer(m.children[i], c.State) })
}

func (m *portableMux) Save() ([]byte, error) {
	state, err := m.gather(Portable.Save)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for id, s := range m.sessions {
		for i, child := range s.children {
			saved := &state.Handlers[i]
			if child != nil {
				saved.Open = append(saved.Open, id)
			}
			if s.owner == i {
				saved.Dialed = append(saved.Dialed, id)
			}
		}
	}
	return json.Marshal(state)
}

func (m *portableMux) Restore(saved []byte, open []Association) ([]Session, error) {
	sessions := make([]Session, len(open))
	byID := make(map[ID]*muxSession, len(open))
	for i, a := range open {
		s := m.newSession(a)
		s.owner = -1
		sessions[i], byID[a.ID()] = s, s
	}
	if err := m.match(saved, func(i int, c muxChildState) error { return m.restoreChild(i, c, byID) }); err != nil {
		return nil, err
	}
	for _, s := range byID {
		m.track(s)
	}
	return sessions, nil
}

func (m *portableMux) restoreChild(i int, c muxChildState, byID map[ID]*muxSession) error {
	var open []Association
	slices.Sort(c.Open)
	for _, id := range c.Open {
		if s := byID[id]; s != nil {
			open = append(open, s.assoc)
		}
	}
	sessions, err := m.children[i].(Portable).Restore(c.State, open)
	if err != nil {
		return err
	}
	if len(sessions) != len(open) {
		return errSessionCount
	}
	for j, a := range open {
		byID[a.ID()].children[i] = sessions[j]
	}
	for _, id := range c.Dialed {
		if s := byID[id]; s != nil {
			s.owner = i
		}
	}
	return nil
}
