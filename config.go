package linkset

import (
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
)

// Config describes a gateway. Every zero value is a usable default, but a
// gateway needs an interface (unless IO is [UDP]) and at least one handler.
type Config struct {
	// Interfaces are served on all their unicast addresses but the link-local
	// ones. With IO set to [UDP], none means loopback.
	Interfaces []string
	// IO is the back end. The default is [Auto].
	IO IO
	// UDPPort is the local encapsulation port of the [UDP] back end. The default
	// is 9899; see also [AnyUDPPort].
	UDPPort int
	// Shards is the number of shards, each of which keeps a core busy under
	// load. The default leaves one core to the Go runtime. GOMAXPROCS is raised
	// if it does not exceed the number of shards.
	Shards int
	// Checksum defaults to [CRC32c].
	Checksum Checksum
	// Params are the protocol parameters wherever a listener or a peer has none
	// of its own. The default is [assoc.RFCParams].
	Params *handler.Params
	// Limits bound what all peers together can make the gateway hold.
	Limits assoc.Limits

	// Listeners are the SCTP ports that accept associations.
	Listeners []Listener
	// Peers are the far ends that are known by name. They get in whatever Allow
	// says.
	Peers []Peer
	// Handlers are started and stopped with the gateway although no listener or
	// peer names them: those that only dial, or sit behind another handler.
	Handlers []handler.Handler
	// Allow lists the networks from which other peers get in. The default is the
	// interfaces' own subnets, as they are at any moment.
	Allow []netip.Prefix
	// PeersOnly admits nobody but Peers. Allow must then be empty.
	PeersOnly bool

	// Metrics is the TCP address for /metrics, /healthz and /readyz, or empty
	// for none.
	Metrics string
	// Pprof adds /debug/pprof/ to the metrics listener.
	Pprof bool
	// Admin is the path of the Unix socket for "gateway status" and its like, or
	// empty for none.
	Admin string
	// Logger receives the log, which the gateway limits in rate. Nil discards it.
	Logger *zap.Logger
	// ShutdownTimeout is how long a stopping gateway waits for its associations
	// to shut down before it aborts them. The default is 5 s.
	ShutdownTimeout time.Duration
	// Takeover makes [New] replace the gateway that runs behind Admin, and carry on
	// its associations; handlers are then called before [Gateway.Run]. If New
	// fails, that gateway carries on. Interfaces, IO, UDPPort and Shards must be as
	// they are there, or be left to it by [Auto], [AnyUDPPort] and zero.
	Takeover bool
}

// Listener is an SCTP port that accepts associations.
type Listener struct {
	Port    uint16
	Handler handler.Handler
	// Params replaces [Config.Params] when not nil.
	Params *handler.Params
}

// Peer is a far end that is known by name.
type Peer struct {
	// Name reaches handlers as [handler.Info.Peer], and labels the peer's metrics.
	Name string
	// Addrs lists the peer's addresses, the primary first.
	Addrs []netip.Addr
	// Port is the peer's SCTP port. Zero matches any; Connect needs one.
	Port uint16
	// LocalPort is our SCTP port. Zero matches any listener, and with Connect
	// lets the gateway choose.
	LocalPort uint16
	// Connect makes the gateway dial the peer, and dial again, with back-off,
	// after every failure or end.
	Connect bool
	// UDPPort is the encapsulation port to dial on the [UDP] back end. The
	// default is 9899.
	UDPPort uint16
	// Handler serves the associations that the gateway dials. Connect needs one.
	Handler handler.Handler
	// Params replaces those of the listener and the gateway when not nil.
	Params *handler.Params
}

// IO names a back end. Only [Auto] falls back to another.
type IO string

// The back ends.
const (
	// Auto takes the first that works of AF_XDP zero-copy, AF_XDP copy and raw
	// sockets, and logs why it passed over the better ones.
	Auto IO = "auto"
	// AFXDP bypasses the kernel's network stack.
	AFXDP IO = "afxdp"
	// Raw uses raw IP sockets.
	Raw IO = "raw"
	// UDP is SCTP over UDP (RFC 6951), which needs no privileges.
	UDP IO = "udp"
)

// AnyUDPPort in [Config.UDPPort] lets the kernel choose a free port, which
// [Gateway.UDPPort] then reports.
const AnyUDPPort = -1

// Checksum names the SCTP checksum.
type Checksum string

// The checksums.
const (
	// CRC32c is the checksum of RFC 9260.
	CRC32c Checksum = "crc32c"
	// Adler32 is the checksum of RFC 2960.
	Adler32 Checksum = "adler32"
	// AutoChecksum answers each peer in the checksum of its INIT.
	AutoChecksum Checksum = "auto"
)
