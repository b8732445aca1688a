package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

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
	// owners holds the multiplexer that starts, stops and saves a handler, for
	// those that the gateway does not run itself.
	owners map[handler.Handler]handler.Handler
	// uses has the choices that each handler is part of; fresh tells whether it
	// has yet to be started.
	uses   uses
	fresh  func(name string) bool
	config node.Config
}

// settle builds the settings for a file. On a reload, running are those in force.
func (p *program) settle(file *config.File, running *settings) (s *settings, err error) {
	// A closure that held on to running would chain every reload's settings to the next.
	var started map[string]handler.Handler
	s = &settings{
		program: p, file: file, env: Env{File: file.Path() != "", Dynamic: file.Dynamic()},
		sections: map[string]section{}, handlers: map[string]handler.Handler{}, muxes: map[string]handler.Handler{},
		owners: map[handler.Handler]handler.Handler{},
		fresh:  func(name string) bool { return started[name] == nil },
	}
	if running != nil {
		started = running.handlers
		s.handlers, s.muxes, s.owners = maps.Clone(running.handlers), maps.Clone(running.muxes), maps.Clone(running.owners)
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
	s.uses = uses{s, map[config.Word]map[string]bool{}}
	if _, err = file.Resolve(s.uses); err != nil {
		return nil, err
	}
	if s.config, err = file.Resolve(s); err != nil {
		return nil, err
	}
	s.config.Names, s.config.Owners = map[handler.Handler]string{}, s.owners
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
			s.config.Handlers, s.config.Names[h] = append(s.config.Handlers, cmp.Or(s.owners[h], h)), pl.name
			s.config.Names[shared{h}] = pl.name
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
