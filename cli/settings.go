package cli

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/config"
	"github.com/linkset-gw/linkset/internal/node"
)

// settings are a config file and the flags, turned into handlers and a
// node.Config. They implement config.Handlers while they are being built.
type settings struct {
	program  *program
	file     *config.File
	env      Env
	sections map[string]section
	// handlers holds those in use by name, and muxes the PPID multiplexers by
	// what they choose. A reload starts with the running ones, because a handler
	// that stays the same value keeps its state and its associations.
	handlers, muxes map[string]handler.Handler
	config          node.Config
}

// settle builds the settings for a file. On a reload, running are those in force.
func (p *program) settle(file *config.File, running *settings) (s *settings, err error) {
	s = &settings{
		program: p, file: file, env: Env{File: file.Path() != "", Dynamic: file.Dynamic()},
		sections: map[string]section{}, handlers: map[string]handler.Handler{}, muxes: map[string]handler.Handler{},
	}
	if running != nil {
		s.handlers, s.muxes = maps.Clone(running.handlers), maps.Clone(running.muxes)
	} else {
		s.env.other = s.named
	}
	for _, peer := range file.Peers {
		s.env.Peers = append(s.env.Peers, peer.Name)
	}
	for _, pl := range p.plugins {
		if s.sections[pl.name], err = pl.read(file); err != nil {
			return nil, err
		}
	}
	if s.config, err = file.Resolve(s); err != nil {
		return nil, err
	}
	s.config.Names = map[handler.Handler]string{}
	for name, mux := range s.muxes {
		s.config.Names[mux] = name
	}
	for _, pl := range p.plugins {
		if file.Source().Has(pl.name) {
			if _, err := s.named(pl.name); err != nil {
				return nil, err
			}
		}
	}
	for _, pl := range p.plugins {
		if h := s.handlers[pl.name]; h != nil {
			s.config.Handlers, s.config.Names[h] = append(s.config.Handlers, h), pl.name
		}
	}
	if fault := s.config.Validate(); fault != nil {
		return nil, file.Place(fault)
	}
	return s, nil
}

func (s *settings) Names() []string { return s.program.handlerNames() }

func (s *settings) Defaults() []config.Listener {
	var listeners []config.Listener
	for _, pl := range s.program.plugins {
		if pl.port != 0 {
			listeners = append(listeners, config.Listener{Port: pl.port, Handler: config.Word(pl.name)})
		}
	}
	return listeners
}

func (s *settings) named(name string) (handler.Handler, error) {
	switch h, ok := s.handlers[name]; {
	case h != nil:
		return h, nil
	case ok:
		return nil, fmt.Errorf("the %s handler needs itself to be made first (break the circle of Env.Handler calls)", name)
	case s.sections[name] == nil:
		return nil, fmt.Errorf("no handler is called %q (register it)", name)
	}
	s.handlers[name] = nil // being made
	h, err := s.sections[name].build(s.env)
	if err != nil {
		delete(s.handlers, name)
		return nil, s.file.Source().Place(name, err)
	}
	s.handlers[name] = h
	return h, nil
}

// shared hides a handler's optional methods from a multiplexer, which would
// otherwise start and stop a handler that other ports use too.
type shared struct{ handler.Handler }

func (s *settings) Get(name config.Word, byPPID map[uint32]config.Word) (handler.Handler, error) {
	if len(byPPID) == 0 {
		return s.named(string(name))
	}
	var fallback handler.Handler
	var choices []string
	children := map[uint32]handler.Handler{}
	for _, ppid := range slices.Sorted(maps.Keys(byPPID)) {
		h, err := s.named(string(byPPID[ppid]))
		if err != nil {
			return nil, err
		}
		children[ppid], choices = shared{h}, append(choices, fmt.Sprintf("%d=%s", ppid, byPPID[ppid]))
	}
	if name != "" {
		h, err := s.named(string(name))
		if err != nil {
			return nil, err
		}
		fallback, choices = shared{h}, append(choices, string(name))
	}
	key := strings.Join(choices, ",")
	if s.muxes[key] == nil {
		s.muxes[key] = handler.NewMux(children, fallback)
	}
	return s.muxes[key], nil
}

// prepare readies the running handlers for their new sections. It names the
// sections that would need a restart.
func (s *settings) prepare(running *settings) (commits []func(), restart []string, err error) {
	for _, name := range slices.Sorted(maps.Keys(running.handlers)) {
		commit, err := s.sections[name].prepare(running.handlers[name], running.sections[name], s.env)
		switch {
		case errors.Is(err, errRestart):
			restart = append(restart, name)
		case err != nil:
			return nil, nil, s.file.Source().Place(name, err)
		case commit != nil:
			commits = append(commits, commit)
		}
	}
	return commits, restart, nil
}
