package cli

import (
	"errors"
	"flag"
	"fmt"
	"reflect"
	"regexp"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/config"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

// Plugin registers a handler by name, for --listen and the config file to
// choose. The handler is made only if one of them does, or if the file has its
// section.
//
// The section is the top-level key of that name, decoded into a C. A field's key
// is its yaml tag. Structs, pointers, slices, maps, strings, booleans, numbers,
// time.Duration and encoding.TextUnmarshaler are understood; an unknown key is
// an error. An error from New or Reload is shown with the section's line or, if
// it has the method
//
//	KeyPath() []string
//
// with the line of that key within the section, list indexes being in decimal.
type Plugin[C any] struct {
	// Name consists of lower-case letters, digits and underscores.
	Name string
	// Port, if not zero, is served when no listener is configured.
	Port uint16
	// New checks a section and makes the handler. "check" calls it too, so it
	// must leave files and connections to the handler's Start.
	New func(c C, env Env) (handler.Handler, error)
	// Reload, if not nil, prepares a change to the handler that New made. If the
	// rest of the new file is accepted too, commit is called; it cannot fail.
	// Neither runs on the handler's control goroutine. Without Reload, a change
	// to the section needs a restart.
	Reload func(h handler.Handler, c C, env Env) (commit func(), err error)
	// Flags, if not nil, defines the handler's flags and returns a function that
	// lays those that were given over the section.
	Flags func(fs *flag.FlagSet) (apply func(c *C))
}

// Env is what a handler may need to know about the rest of the configuration.
type Env struct {
	// File tells whether there is a config file.
	File bool
	// Dynamic tells whether peers get in that the file does not name.
	Dynamic bool
	// Peers are the names of the configured peers.
	Peers []string

	other func(name string) (handler.Handler, error)
}

// Handler returns another registered handler, which then runs even if nothing
// else uses it. It is for New to call, and fails during a reload: tying two
// handlers together takes a restart.
func (e Env) Handler(name string) (handler.Handler, error) {
	if e.other == nil {
		return nil, fmt.Errorf("cannot be tied to the %s handler in a running gateway (restart it)", name)
	}
	return e.other(name)
}

// Handler registers a handler that has no settings.
func Handler(name string, h handler.Handler) Option {
	return Plugin[struct{}]{Name: name, New: func(struct{}, Env) (handler.Handler, error) { return h, nil }}
}

// plugin is a Plugin with its type parameter out of sight.
type plugin struct {
	name string
	port uint16
	// read decodes the section. It is nil when Plugin.New is.
	read func(*config.File) (section, error)
}

// section is a handler's decoded settings.
type section interface {
	build(Env) (handler.Handler, error)
	// prepare returns errRestart for a change that the handler cannot take.
	prepare(h handler.Handler, old section, env Env) (commit func(), err error)
}

var errRestart = errors.New("needs a restart")

func (pl Plugin[C]) addTo(p *program) {
	apply := func(*C) {}
	if pl.Flags != nil {
		apply = pl.Flags(p.pluginFlags)
	}
	erased := plugin{name: pl.Name, port: pl.Port}
	if pl.New != nil {
		erased.read = func(f *config.File) (section, error) {
			s := &typedSection[C]{plugin: pl}
			for _, c := range []*C{&s.given, &s.kept} {
				if err := yamlfile.Section(f.Source(), pl.Name, c); err != nil {
					return nil, err
				}
				apply(c)
			}
			return s, nil
		}
	}
	p.plugins = append(p.plugins, erased)
}

type typedSection[C any] struct {
	plugin Plugin[C]
	// The handler may change what it is given, so a second copy is compared.
	given, kept C
}

func (s *typedSection[C]) build(env Env) (handler.Handler, error) {
	h, err := s.plugin.New(s.given, env)
	if err == nil && (h == nil || !reflect.ValueOf(h).Comparable()) {
		return nil, fmt.Errorf("the handler is a %T, which cannot be compared (return a pointer)", h)
	}
	return h, err
}

func (s *typedSection[C]) prepare(h handler.Handler, old section, env Env) (func(), error) {
	if s.plugin.Reload != nil {
		return s.plugin.Reload(h, s.given, env)
	}
	if !reflect.DeepEqual(s.kept, old.(*typedSection[C]).kept) {
		return nil, errRestart
	}
	return nil, nil
}

var pluginName = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)

func (p *program) checkPlugins() error {
	taken := map[string]bool{}
	for _, f := range yamlfile.Fields(reflect.TypeFor[config.File]()) {
		taken[f.Key] = true
	}
	for _, pl := range p.plugins {
		switch {
		case !pluginName.MatchString(pl.name):
			return fmt.Errorf("handler %q: not a usable name (use lower-case letters, digits and underscores)", pl.name)
		case taken[pl.name]:
			return fmt.Errorf("handler %q: another handler or a key of the config file has that name (choose another)", pl.name)
		case pl.read == nil:
			return fmt.Errorf("handler %q: Plugin.New is nil (set it)", pl.name)
		}
		taken[pl.name] = true
	}
	return nil
}

func (p *program) handlerNames() []string {
	var names []string
	for _, pl := range p.plugins {
		names = append(names, pl.name)
	}
	return names
}
