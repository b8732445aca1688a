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

func (m *portableMux) Save() ([]byte, error) {
	state := muxState{Version: muxVersion}
	for i, child := range m.children {
		saved, err := child.(Portable).Save()
		if err != nil {
			return nil, fmt.Errorf("handler for PPID %s: %w", m.keys[i], err)
		}
		state.Handlers = append(state.Handlers, muxChildState{Key: m.keys[i], State: saved})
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
	var state muxState
	if err := json.Unmarshal(saved, &state); err != nil {
		return nil, fmt.Errorf("saved state is not that of a choice by PPID: %w", err)
	}
	if state.Version != muxVersion {
		return nil, fmt.Errorf("saved choice by PPID has version %d, and this release reads %d", state.Version, muxVersion)
	}
	sessions := make([]Session, len(open))
	byID := make(map[ID]*muxSession, len(open))
	for i, a := range open {
		s := m.newSession(a)
		s.owner = -1
		sessions[i], byID[a.ID()] = s, s
	}
	restored := make([]bool, len(m.children))
	for _, c := range state.Handlers {
		i := m.fallback
		if ppid, err := strconv.ParseUint(c.Key, 10, 32); err == nil {
			i = m.route(uint32(ppid))
		}
		if i < 0 || restored[i] {
			return nil, fmt.Errorf("PPID %s no longer has a handler of its own: put it back, or restart in place of taking over", c.Key)
		}
		restored[i] = true
		if err := m.restoreChild(i, c, byID); err != nil {
			return nil, fmt.Errorf("handler for PPID %s: %w", c.Key, err)
		}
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
