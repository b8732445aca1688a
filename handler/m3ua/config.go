package m3ua

import (
	"strings"
	"time"
)

// Config is the "m3ua" section of the gateway's file. The zero value admits
// configured peers only and routes nothing; see also [DefaultConfig]. Peers are
// named as in [handler.Info].
type Config struct {
	// Variant and NetworkAppearance describe the main SS7 network. With no
	// variant, point codes are written as in ITU and may be 24 bits wide on the
	// wire.
	Variant           Variant `yaml:"variant"`
	NetworkAppearance *uint32 `yaml:"network-appearance"`
	// Networks lists further SS7 networks. No message crosses between two.
	Networks []Network `yaml:"networks"`

	// DynamicPeers admits peers that have no name, and implies DynamicKeys.
	DynamicPeers bool `yaml:"dynamic-peers"`
	// DynamicKeys lets peers register routing keys that no AS lists.
	DynamicKeys bool `yaml:"dynamic-keys"`
	// DynamicScreening applies to the peers that have no name.
	DynamicScreening []Rule `yaml:"dynamic-screening"`
	// MaxDynamicKeys bounds the registered keys. The default is 10,000.
	MaxDynamicKeys int `yaml:"max-dynamic-keys"`

	// ResendUnacknowledged sends again what a failed ASP was sent and did not
	// acknowledge, so that it may arrive twice. Otherwise it is counted and
	// discarded.
	ResendUnacknowledged bool `yaml:"resend-unacknowledged"`
	// QueueLimit is the most messages that wait for one AS while it is pending
	// or changing over. The default is 65,536.
	QueueLimit int    `yaml:"queue-limit"`
	Timers     Timers `yaml:"timers"`

	AS     []AS    `yaml:"as"`
	Routes []Route `yaml:"routes"`
	// Peers holds options for single peers. A peer needs no entry.
	Peers []Peer `yaml:"peers"`
}

// DefaultConfig is the configuration of a gateway that has no file: any peer
// that SCTP admits may register any point code.
func DefaultConfig() Config { return Config{DynamicPeers: true} }

// Network is an SS7 network with point codes of its own.
type Network struct {
	Name              string  `yaml:"name"`
	Variant           Variant `yaml:"variant"`
	NetworkAppearance *uint32 `yaml:"network-appearance"`
}

// Timers are the M3UA timers. A zero field takes its default.
type Timers struct {
	// Ack is T(ack), after which a request is sent again. The default is 2 s.
	Ack time.Duration `yaml:"ack"`
	// Recovery is T(r), for which an AS queues after it loses its last active
	// ASP. The default is 2 s.
	Recovery time.Duration `yaml:"recovery"`
	// Beat is T(beat). By default no periodic BEAT is sent.
	Beat time.Duration `yaml:"beat"`
	// Audit is the time between DAUDs for unreachable destinations. The default
	// is 10 s.
	Audit time.Duration `yaml:"audit"`
	// Changeover is the longest wait for an ASP to confirm the messages of an
	// SLS that moves to another. The default is 1 s.
	Changeover time.Duration `yaml:"changeover"`
	// Congestion is how long a full ASP holds its senders back before messages
	// of priority 0 are discarded. Each higher priority waits as long again. The
	// default is 2 s.
	Congestion time.Duration `yaml:"congestion"`
}

// AS is an application server, or an adjacent gateway: a group of peers that
// take the same traffic.
type AS struct {
	Name string `yaml:"name"`
	// Peers names the members. A local AS has none.
	Peers []string `yaml:"peers"`
	// Local is set for an AS that is served in this process: see [Handler.Attach].
	Local bool `yaml:"local"`
	// Role is ours toward the members.
	Role Role `yaml:"role"`
	// Mate is set for the other gateway of a mated pair.
	Mate bool `yaml:"mate"`
	// Network names an entry of [Config.Networks], or is empty for the main one.
	Network        string  `yaml:"network"`
	RoutingContext *uint32 `yaml:"routing-context"`
	// TrafficMode, if not set, is that of the first ASP Active, or else override.
	TrafficMode TrafficMode `yaml:"traffic-mode"`
	// MinActive is the number of active ASPs that the AS needs to start: the n
	// of n+k. The default is 1.
	MinActive int `yaml:"min-active"`
	// Recovery replaces [Timers.Recovery]. For a mate and in the role ASP the
	// default is 0, so that traffic takes another route at once.
	Recovery *time.Duration `yaml:"recovery"`

	// DPC, OPC and SI are the routing key: the traffic that goes to this AS.
	// Without a DPC only [Config.Routes] lead here.
	DPC Codes     `yaml:"dpc"`
	OPC []Codes   `yaml:"opc"`
	SI  []Service `yaml:"si"`

	// Register is the key that we register at the members, in the roles that
	// send requests. The routing context is then theirs to choose.
	Register *Key `yaml:"register"`
	// OwnRoutingContext marks the traffic toward us in the role IPSPDouble.
	OwnRoutingContext *uint32 `yaml:"own-routing-context"`
	// Standby keeps us inactive, in the roles that send requests, until a member
	// reports that it is short of active ASPs.
	Standby bool `yaml:"standby"`
}

// Key is a routing key. An empty list matches everything, except that SI 0 (MTP
// management) matches only when it is listed.
type Key struct {
	DPC Codes     `yaml:"dpc"`
	OPC []Codes   `yaml:"opc"`
	SI  []Service `yaml:"si"`
}

// Route leads one point code, or a range of them, to an AS.
type Route struct {
	DPC Codes `yaml:"dpc"`
	// Via names the AS, whose network the route belongs to.
	Via string `yaml:"via"`
	// Priority orders the routes of one DPC, lowest first. Equals share the load.
	Priority int `yaml:"priority"`
}

// Peer holds the options of one peer.
type Peer struct {
	Name string `yaml:"name"`
	// ASPID is the ASP Identifier that the peer must present.
	ASPID *uint32 `yaml:"asp-id"`
	// OwnASPID is the ASP Identifier that we present to it.
	OwnASPID *uint32 `yaml:"own-asp-id"`
	// Screening filters the DATA that it sends. The first rule that matches
	// decides. If none does, the message passes unless there is an Allow rule.
	Screening []Rule `yaml:"screening"`
}

// Rule is a screening rule. An empty list matches everything.
type Rule struct {
	Action Action    `yaml:"action"`
	OPC    []Codes   `yaml:"opc"`
	DPC    []Codes   `yaml:"dpc"`
	SI     []Service `yaml:"si"`
}

// Validate returns the first fault in c. The error has a method
// KeyPath() []string, which leads to the faulty key: ["as", "2", "dpc"].
func (c *Config) Validate() error {
	_, err := compile(c)
	return err
}

// CheckPeers returns an error like that of [Config.Validate] if c refers to a
// peer that is not among the known ones.
func (c *Config) CheckPeers(known []string) error {
	have := make(map[string]bool, len(known))
	for _, name := range known {
		have[name] = true
	}
	check := func(at keyPath, name string) error {
		if have[name] {
			return nil
		}
		return at.errorf("no peer is named %q (%s); add it to the top-level peers", name, listing(known))
	}
	for i, as := range c.AS {
		for j, name := range as.Peers {
			if err := check(keyPath{"as"}.index(i).key("peers").index(j), name); err != nil {
				return err
			}
		}
	}
	for i, p := range c.Peers {
		if err := check(keyPath{"peers"}.index(i).key("name"), p.Name); err != nil {
			return err
		}
	}
	return nil
}

// listing names the choices that an error offers.
func listing(names []string) string {
	const most = 8
	switch {
	case len(names) == 0:
		return "there are none"
	case len(names) > most:
		return "have " + strings.Join(names[:most], ", ") + ", ..."
	}
	return "have " + strings.Join(names, ", ")
}
