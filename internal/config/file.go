// Package config is the gateway's config file: its keys, and how they turn into
// the settings of a running gateway.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"time"

	"github.com/linkset-gw/linkset/internal/node"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

const (
	// Version is the only version of the file so far.
	Version = 1
	// DefaultMetrics is the address of the metrics listener.
	DefaultMetrics = "127.0.0.1:9905"
	// Off turns the metrics listener or the admin socket off.
	Off = "off"
	// maxSize is far above a file with 100,000 routes.
	maxSize = 64 << 20
)

// File is the config file but for the handlers' sections. A field has the name
// of its counterpart in node.Config, which is how a fault there finds its line.
type File struct {
	Version         int                `yaml:"version"`
	Interfaces      []string           `yaml:"interfaces"`
	IO              Word               `yaml:"io"`
	UDPPort         uint16             `yaml:"udp-port"`
	Shards          int                `yaml:"shards"`
	Checksum        Word               `yaml:"checksum"`
	Profile         string             `yaml:"profile"`
	Params          Params             `yaml:"sctp"`
	Profiles        map[string]Profile `yaml:"profiles"`
	Limits          Limits             `yaml:"limits"`
	DynamicPeers    *bool              `yaml:"dynamic-peers"`
	Allow           []netip.Prefix     `yaml:"allow"`
	Listeners       []Listener         `yaml:"listeners"`
	Peers           []Peer             `yaml:"peers"`
	Metrics         string             `yaml:"metrics"`
	Pprof           bool               `yaml:"pprof"`
	Admin           string             `yaml:"admin"`
	Log             Log                `yaml:"log"`
	ShutdownTimeout time.Duration      `yaml:"shutdown-timeout"`

	source *yamlfile.File
	path   string
	// flags maps the path of each key that a flag has replaced to that flag.
	flags map[string]string
}

// Listener is an element of "listeners".
type Listener struct {
	Port    uint16          `yaml:"port"`
	Handler Word            `yaml:"handler"`
	PPIDs   map[uint32]Word `yaml:"ppids"`
	Profile string          `yaml:"profile"`
	Params  Params          `yaml:"sctp"`
}

// Peer is an element of "peers".
type Peer struct {
	Name      string       `yaml:"name"`
	Addrs     []netip.Addr `yaml:"addresses"`
	Port      uint16       `yaml:"port"`
	LocalPort uint16       `yaml:"local-port"`
	Connect   bool         `yaml:"connect"`
	UDPPort   uint16       `yaml:"udp-port"`
	Handler   Word         `yaml:"handler"`
	Profile   string       `yaml:"profile"`
	Params    Params       `yaml:"sctp"`
}

// Limits mirrors assoc.Limits.
type Limits struct {
	Associations int  `yaml:"associations"`
	Memory       Size `yaml:"memory"`
	StrayReplies int  `yaml:"stray-replies"`
}

// Log is the "log" key.
type Log struct {
	Level  Word `yaml:"level"`
	Format Word `yaml:"format"`
}

// Word is one of a fixed set of values, in any letter case.
type Word string

// UnmarshalText folds the case.
func (w *Word) UnmarshalText(text []byte) error {
	*w = Word(strings.ToLower(strings.TrimSpace(string(text))))
	return nil
}

// Defaults returns the settings of a gateway that has no file.
func Defaults() *File {
	return &File{
		UDPPort: node.DefaultUDPPort, Metrics: DefaultMetrics, Log: Log{"info", "auto"},
		source: new(yamlfile.File), flags: map[string]string{},
	}
}

// Load reads the file at path. Sections are the other top-level keys that it
// may have.
func Load(path string, sections []string) (*File, error) {
	data, err := readFile(path)
	if failed := new(fs.PathError); errors.As(err, &failed) {
		err = failed.Err
	}
	if err != nil {
		return nil, fmt.Errorf("%s: cannot read the config file: %w (check the path given to --config, and its permissions)", path, err)
	}
	return Parse(path, data, sections)
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if len(data) > maxSize {
		return nil, fmt.Errorf("it is larger than %d MiB", maxSize>>20)
	}
	return data, err
}

// Parse is Load for a file that has been read.
func Parse(path string, data []byte, sections []string) (f *File, err error) {
	f = Defaults()
	f.path = path
	if f.source, err = yamlfile.Parse(path, data); err != nil {
		return nil, err
	}
	// The version goes first: it explains any key that we do not know.
	if err := yamlfile.Section(f.source, "version", &f.Version); err != nil {
		return nil, err
	}
	if f.source.Has("version") && f.Version != Version {
		return nil, f.Errorf("version", "this gateway reads version %d, not %d (correct the number, or upgrade the gateway)", Version, f.Version)
	}
	if err := yamlfile.Decode(f.source, f, sections); err != nil {
		return nil, err
	}
	if f.Version == 0 {
		return nil, &yamlfile.Error{File: path, Line: 1, Path: []string{"version"}, Problem: `is missing (start the file with "version: 1")`}
	}
	return f, nil
}

// Path is where the file came from, or empty when there is none.
func (f *File) Path() string { return f.path }

// Source is the parsed file, for the handlers' sections.
func (f *File) Source() *yamlfile.File { return f.source }

// Dynamic tells whether peers get in that the file does not name.
func (f *File) Dynamic() bool {
	if f.DynamicPeers != nil {
		return *f.DynamicPeers
	}
	return f.path == "" || len(f.Allow) > 0
}

// Overridden records that a flag has replaced a key, so that errors name it.
func (f *File) Overridden(key, flag string) { f.flags[key] = flag }

// Errorf returns an error at the line of a key, given with dots, or at the flag
// that replaced it.
func (f *File) Errorf(key, format string, args ...any) error {
	return f.errorAt(strings.Split(key, "."), fmt.Sprintf(format, args...))
}

func (f *File) errorAt(path []string, problem string) error {
	for i := range path {
		if flag, ok := f.flags[strings.Join(path[:i+1], ".")]; ok {
			return &yamlfile.Error{Path: []string{"--" + flag}, Problem: problem}
		}
	}
	if f.path == "" {
		path = nil // there is no file for a key to be in
	}
	return f.source.Errorf(path, "%s", problem)
}

// Place turns a fault in a node.Config into one in the file or on the command
// line. Other errors come back as they are.
func (f *File) Place(err error) error {
	var fault *node.FieldError
	if !errors.As(err, &fault) {
		return err
	}
	return f.errorAt(Keys(fault.Path), fault.Problem)
}

// Keys translates a path of field names into the file's keys.
func Keys(fields []string) []string {
	keys := make([]string, len(fields))
	t := reflect.TypeFor[File]()
	for i, name := range fields {
		keys[i] = name
		if t.Kind() == reflect.Slice {
			t = t.Elem()
		} else if t.Kind() == reflect.Struct {
			if field, ok := t.FieldByName(name); ok {
				keys[i], t = field.Tag.Get("yaml"), field.Type
			}
		}
	}
	return keys
}
