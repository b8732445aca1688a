package node

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/text"
	"github.com/linkset-gw/linkset/internal/yamlfile"
	"github.com/linkset-gw/linkset/io/link"
)

// Defaults and special values of Config.
const (
	DefaultUDPPort         = 9899 // RFC 6951 §5.1
	AnyUDPPort             = -1
	DefaultShutdownTimeout = 5 * time.Second
)

// The values of Config.IO and Config.Checksum, each with the default first.
var (
	Backends  = []string{"auto", "afxdp", "raw", "udp"}
	Checksums = []string{"crc32c", "adler32", "auto"}
)

// Config is the root package's Config, where the fields are described, and
// what the command line adds to it.
type Config struct {
	Interfaces      []string
	IO              string
	UDPPort         int
	Shards          int
	Checksum        string
	Params          *assoc.Params
	Limits          assoc.Limits
	Listeners       []Listener
	Peers           []Peer
	Handlers        []handler.Handler
	Allow           []netip.Prefix
	PeersOnly       bool
	Metrics         string
	Pprof           bool
	Admin           string
	Logger          *zap.Logger
	ShutdownTimeout time.Duration
	Takeover        bool

	// Names are the handlers' names in status and logs. The default is the name
	// of the handler's package.
	Names map[handler.Handler]string
	// Owners maps a handler that runs inside a multiplexer to that multiplexer,
	// so that it still has its own name in status, commands and metrics.
	Owners map[handler.Handler]handler.Handler
	// Level, if not nil, is the level of Logger, for the admin socket to change.
	Level *zap.AtomicLevel
	// Reload, if not nil, answers "gateway reload".
	Reload func() (string, error)
	// Replaced, if not nil, hears which process has taken over, before Run returns.
	Replaced func(pid int)
}

// Listener is the root package's Listener.
type Listener struct {
	Port    uint16
	Handler handler.Handler
	Params  *assoc.Params
}

// Peer is the root package's Peer.
type Peer struct {
	Name      string
	Addrs     []netip.Addr
	Port      uint16
	LocalPort uint16
	Connect   bool
	UDPPort   uint16
	Handler   handler.Handler
	Params    *assoc.Params
}

// FieldError is a fault in a Config.
type FieldError struct {
	// Path holds the field names, and indexes in decimal, down to the fault.
	Path    []string
	Problem string
}

func (e *FieldError) Error() string { return yamlfile.FormatPath(e.Path) + ": " + e.Problem }

func fault(path, format string, args ...any) *FieldError {
	return &FieldError{strings.Split(path, "."), fmt.Sprintf(format, args...)}
}

// within puts err, if there is one, under an element of a list.
func within(list string, i int, err *FieldError) *FieldError {
	if err != nil {
		err.Path = append([]string{list, strconv.Itoa(i)}, err.Path...)
	}
	return err
}

// withDefaults also copies what the caller might go on to change. It leaves
// Shards, whose default depends on the host.
func (c Config) withDefaults() Config {
	c.IO = cmp.Or(c.IO, Backends[0])
	c.Checksum = cmp.Or(c.Checksum, Checksums[0])
	c.UDPPort = cmp.Or(c.UDPPort, DefaultUDPPort)
	c.ShutdownTimeout = cmp.Or(c.ShutdownTimeout, DefaultShutdownTimeout)
	c.Params = cmp.Or(clone(c.Params), new(assoc.RFCParams()))
	if len(c.Interfaces) == 0 && c.IO == "udp" {
		c.Interfaces = []string{"lo"}
	}
	c.Interfaces, c.Allow, c.Handlers = slices.Clone(c.Interfaces), slices.Clone(c.Allow), slices.Clone(c.Handlers)
	c.Listeners, c.Peers = slices.Clone(c.Listeners), slices.Clone(c.Peers)
	for i := range c.Listeners {
		c.Listeners[i].Params = clone(c.Listeners[i].Params)
	}
	for i := range c.Peers {
		p := &c.Peers[i]
		p.Params, p.Addrs = clone(p.Params), slices.Clone(p.Addrs)
		for j := range p.Addrs {
			p.Addrs[j] = p.Addrs[j].Unmap()
		}
	}
	return c
}

func clone(p *assoc.Params) *assoc.Params {
	if p == nil {
		return nil
	}
	return new(*p)
}

// Validate returns the first fault that shows without a look at the host.
func (c Config) Validate() *FieldError {
	c = c.withDefaults()
	return cmp.Or(c.checkSettings(), CheckParams(c.Params), c.checkListeners(), c.checkPeers())
}

func (c *Config) checkSettings() *FieldError {
	switch {
	case !slices.Contains(Backends, c.IO):
		return fault("IO", "%q is not a back end (%s)", c.IO, text.Suggest(c.IO, Backends))
	case !slices.Contains(Checksums, c.Checksum):
		return fault("Checksum", "%q is not a checksum (%s)", c.Checksum, text.Suggest(c.Checksum, Checksums))
	case len(c.Interfaces) == 0:
		return fault("Interfaces", "no interface to serve (name one, as in --iface eth1)")
	case c.Shards < 0 || c.Shards > link.MaxShards:
		return fault("Shards", "%d is out of range (use 1 to %d, or 0 for the default)", c.Shards, link.MaxShards)
	case c.UDPPort < AnyUDPPort || c.UDPPort > 65535:
		return fault("UDPPort", "%d is out of range (use 1 to 65535)", c.UDPPort)
	case c.ShutdownTimeout < 0:
		return fault("ShutdownTimeout", "%v is negative (use a time such as 5s)", c.ShutdownTimeout)
	case c.PeersOnly && len(c.Allow) > 0:
		return fault("Allow", "has no effect while only configured peers get in (remove one of the two settings)")
	case c.Takeover && c.Admin == "":
		return fault("Admin", "a take-over goes through the admin socket, which is off (name the running gateway's)")
	case c.Pprof && c.Metrics == "":
		return fault("Pprof", "is served on the metrics address, which is off (set one)")
	case len(c.Listeners)+len(c.Handlers) == 0 && !slices.ContainsFunc(c.Peers, func(p Peer) bool { return p.Connect }):
		return fault("Listeners", "nothing to serve (add a listener, as in --listen 2905=HANDLER, or a peer to connect to)")
	}
	for name, limit := range map[string]int{"Associations": c.Limits.Associations, "Memory": c.Limits.Memory, "StrayReplies": c.Limits.StrayReplies} {
		if limit < 0 {
			return fault("Limits."+name, "%d is negative (use 0 for the default)", limit)
		}
	}
	if _, port, err := net.SplitHostPort(c.Metrics); c.Metrics != "" {
		if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil {
			return fault("Metrics", "%q is not an address and port (write it like 127.0.0.1:9905)", c.Metrics)
		}
	}
	for i, name := range c.Interfaces {
		if name == "" || slices.Index(c.Interfaces, name) < i {
			return within("Interfaces", i, &FieldError{Problem: fmt.Sprintf("%q is empty or listed twice (remove it)", name)})
		}
	}
	if i := slices.IndexFunc(c.Allow, func(p netip.Prefix) bool { return !p.IsValid() }); i >= 0 {
		return within("Allow", i, &FieldError{Problem: "is not a network (write one like 192.0.2.0/24)"})
	}
	for i, h := range c.Handlers {
		if err := checkHandler(h); err != nil {
			return within("Handlers", i, &FieldError{Problem: err.Problem})
		}
	}
	return nil
}

// CheckParams validates parameters that may be nil.
func CheckParams(p *assoc.Params) *FieldError {
	var bad *assoc.ParamError
	if p != nil && errors.As(p.Validate(), &bad) {
		return fault("Params."+bad.Field, "%s", bad.Problem)
	}
	return nil
}

func checkHandler(h handler.Handler) *FieldError {
	switch {
	case h == nil:
		return fault("Handler", "is missing (name the handler that serves these associations)")
	case !reflect.ValueOf(h).Comparable():
		return fault("Handler", "a %T cannot be compared (pass a pointer to it)", h)
	}
	return nil
}

func (c *Config) checkListeners() *FieldError {
	taken := map[uint16]bool{}
	for i, l := range c.Listeners {
		err := cmp.Or(checkHandler(l.Handler), CheckParams(l.Params))
		if l.Port == 0 {
			err = fault("Port", "is missing (use 1 to 65535; M3UA has 2905)")
		} else if taken[l.Port] {
			err = fault("Port", "port %d has two listeners (remove one, or choose handlers by PPID within one)", l.Port)
		}
		if err != nil {
			return within("Listeners", i, err)
		}
		taken[l.Port] = true
	}
	return nil
}

func (c *Config) checkPeers() *FieldError {
	type endpoint struct {
		addr        netip.Addr
		port, local uint16
	}
	names, owners := map[string]bool{}, map[endpoint]string{}
	for i, p := range c.Peers {
		if names[p.Name] {
			return within("Peers", i, fault("Name", "two peers are called %q (rename one)", p.Name))
		}
		names[p.Name] = true
		if err := c.checkPeer(p); err != nil {
			return within("Peers", i, err)
		}
		for j, a := range p.Addrs {
			var problem string
			e := endpoint{a, p.Port, p.LocalPort}
			// Peers that we dial from ports of our choosing stay distinct.
			if owner, ok := owners[e]; ok && (owner == p.Name || !p.Connect || p.LocalPort != 0) {
				problem = fmt.Sprintf("%v with these ports already belongs to peer %q (remove it, or tell the two apart by port)", a, owner)
			} else if !a.IsValid() || a.IsUnspecified() || a.IsMulticast() || a.IsLinkLocalUnicast() || a.Zone() != "" {
				problem = fmt.Sprintf("%v cannot be a peer's address (use a unicast address that is not link-local)", a)
			}
			if problem != "" {
				return within("Peers", i, within("Addrs", j, &FieldError{Problem: problem}))
			}
			owners[e] = p.Name
		}
	}
	return nil
}

func (c *Config) checkPeer(p Peer) *FieldError {
	listened := slices.ContainsFunc(c.Listeners, func(l Listener) bool { return l.Port == p.LocalPort })
	switch {
	case p.Name == "" || text.Escape(p.Name) != p.Name:
		return fault("Name", "is missing or not printable (give the peer a name)")
	case len(p.Addrs) == 0:
		return fault("Addrs", "is missing (list the addresses of %q)", p.Name)
	case p.Connect && p.Port == 0:
		return fault("Port", "is missing (name the port of %q to connect to)", p.Name)
	case !p.Connect && p.LocalPort != 0 && !listened:
		return fault("LocalPort", "nothing listens on port %d (add a listener, or connect to the peer)", p.LocalPort)
	case p.Connect || p.Handler != nil:
		return cmp.Or(checkHandler(p.Handler), CheckParams(p.Params))
	}
	return CheckParams(p.Params)
}

func (c *Config) nameOf(h handler.Handler) string {
	if name, ok := c.Names[h]; ok || h == nil {
		return name
	}
	t := reflect.TypeOf(h)
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if pkg := path.Base(t.PkgPath()); !slices.Contains([]string{"main", "handler", "."}, pkg) {
		return pkg
	}
	return cmp.Or(strings.ToLower(t.Name()), "handler")
}

// Ports lists the local SCTP ports that the configuration fixes.
func (c *Config) Ports() []uint16 {
	var ports []uint16
	for _, l := range c.Listeners {
		ports = append(ports, l.Port)
	}
	for _, p := range c.Peers {
		if p.LocalPort != 0 {
			ports = append(ports, p.LocalPort)
		}
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}
