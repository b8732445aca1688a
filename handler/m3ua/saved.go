package m3ua

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// This file is the format of the state that a take-over carries, as JSON. Every
// later release must read it: fields may be added, but no name or number may
// change its meaning.

const stateVersion = 1

type savedState struct {
	Version     int            `json:"version"`
	LastServer  uint32         `json:"last_as"`
	LastContext uint32         `json:"last_context"`
	Blocked     []string       `json:"blocked,omitempty"`
	Networks    []savedNetwork `json:"networks"`
	Servers     []savedServer  `json:"ases"`
	Links       []savedLink    `json:"links"`
}

type savedNetwork struct {
	Name       string  `json:"name,omitempty"`
	Variant    uint8   `json:"variant,omitempty"`
	Appearance *uint32 `json:"appearance,omitempty"`
	// Told is network.told.
	Told [audienceCount][]byte `json:"told"`
}

func (n *savedNetwork) id() networkID {
	return networkID{n.Name, Variant(n.Variant), wire.From(n.Appearance)}
}

type savedServer struct {
	// ID is in the stamps of the messages in SCTP's send buffers.
	ID   uint32 `json:"id"`
	Name string `json:"name"`
	// Network is an index of savedState.Networks.
	Network    int     `json:"network,omitempty"`
	Role       uint8   `json:"role,omitempty"`
	Local      bool    `json:"local,omitempty"`
	Mate       bool    `json:"mate,omitempty"`
	Context    *uint32 `json:"context,omitempty"`
	OwnContext *uint32 `json:"own_context,omitempty"`
	Mode       uint8   `json:"mode,omitempty"`
	Register   string  `json:"register,omitempty"`
	Dynamic    bool    `json:"dynamic,omitempty"`
	Retired    bool    `json:"retired,omitempty"`
	// Keys are those of a dynamic AS, and Routes those that have been audited.
	Keys   []savedKey `json:"keys,omitempty"`
	Routes []byte     `json:"routes,omitempty"`

	State   asState `json:"state,omitempty"`
	Adopted uint8   `json:"adopted,omitempty"`
	// Open says that the AS takes messages. Recovery is what is left of T(r).
	Open     bool           `json:"open,omitempty"`
	Recovery *time.Duration `json:"recovery,omitempty"`
	Learned  []byte         `json:"learned,omitempty"`
	// Members has the associations in the order in which they joined.
	Members  []savedMember  `json:"members,omitempty"`
	Carriers []savedCarrier `json:"carriers,omitempty"`
	// Owners has an index of Carriers for each SLS, if there are several.
	Owners      []int        `json:"owners,omitempty"`
	Untagged    []uint32     `json:"untagged,omitempty"`
	Correlation uint32       `json:"correlation,omitempty"`
	Queue       []savedEntry `json:"queue,omitempty"`
}

func (s *savedServer) id(network networkID) serverID {
	return serverID{s.Name, network, Role(s.Role), s.Local, s.Mate, wire.From(s.Context), wire.From(s.OwnContext), TrafficMode(s.Mode), s.Register}
}

// savedKey is a wire.Group.
type savedKey struct {
	DPC      uint32   `json:"dpc"`
	Services []byte   `json:"si,omitempty"`
	OPCs     []uint32 `json:"opc,omitempty"`
}

type savedMember struct {
	Link       handler.ID `json:"link"`
	Context    *uint32    `json:"context,omitempty"`
	OwnContext *uint32    `json:"own_context,omitempty"`
	Active     bool       `json:"active,omitempty"`
	Asked      wire.Kind  `json:"asked,omitempty"`
	Registered bool       `json:"registered,omitempty"`
	Joined     bool       `json:"joined,omitempty"`
	Standby    bool       `json:"standby,omitempty"`
	Dropped    bool       `json:"dropped,omitempty"`
}

type savedCarrier struct {
	// Link is absent for an association that has ended.
	Link    *handler.ID `json:"link,omitempty"`
	Context *uint32     `json:"context,omitempty"`
	Used    uint32      `json:"used,omitempty"`
	// Fences has the stream, as a bit of Used, for each BEAT that is unanswered.
	Fences map[uint64]uint32 `json:"fences,omitempty"`
}

type savedEntry struct {
	OPC   PointCode `json:"opc"`
	DPC   PointCode `json:"dpc"`
	Label uint32    `json:"label"` // as wire.Label
	Data  []byte    `json:"data"`
	Stamp stamp     `json:"stamp"`

	Owed        []handler.ID `json:"owed,omitempty"`
	Served      bool         `json:"served,omitempty"`
	Correlation uint32       `json:"correlation,omitempty"`
}

type savedLink struct {
	ID       handler.ID `json:"id"`
	Peer     string     `json:"peer,omitempty"`
	Role     uint8      `json:"role,omitempty"`
	ASPID    *uint32    `json:"asp_id,omitempty"`
	Up       bool       `json:"up,omitempty"`
	OwnUp    bool       `json:"own_up,omitempty"`
	Asked    wire.Kind  `json:"asked,omitempty"`
	Dormant  bool       `json:"dormant,omitempty"`
	Leaving  bool       `json:"leaving,omitempty"`
	Ending   bool       `json:"ending,omitempty"`
	Gone     bool       `json:"gone,omitempty"`
	HalfFull bool       `json:"half_full,omitempty"`
	Beats    uint64     `json:"beats,omitempty"`
	Outbox   []letter   `json:"outbox,omitempty"`
	// View is what a link that is ending may still relay.
	View     []savedIngress `json:"view,omitempty"`
	Returned []savedEntry   `json:"returned,omitempty"`
}

type savedIngress struct {
	Context uint32 `json:"context"`
	Active  bool   `json:"active,omitempty"`
	Server  uint32 `json:"as"`
}

func pointer(o wire.Optional) *uint32 {
	if !o.Set {
		return nil
	}
	return new(o.Value)
}

// packRanges writes each range as the wire has it.
func packRanges(list []route.Range) (b []byte) {
	for _, r := range list {
		b = binary.BigEndian.AppendUint32(b, affected(r))
	}
	return b
}

func unpackRanges(b []byte) (list []route.Range) {
	for ; len(b) >= 4; b = b[4:] {
		list = append(list, route.Around(binary.BigEndian.Uint32(b), b[0]))
	}
	return list
}

func parseState(b []byte) (*savedState, error) {
	var state savedState
	// A field of the wrong type does not keep the others from being read.
	if err := json.Unmarshal(b, &state); state.Version > stateVersion {
		return nil, fmt.Errorf("m3ua: the saved state has version %d, and this release reads up to %d; restart in place of taking over", state.Version, stateVersion)
	} else if err != nil {
		return nil, damaged("%v", err)
	} else if state.Version < 1 {
		return nil, damaged("it has no version")
	}
	return &state, nil
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("m3ua: the saved state is damaged: "+format, args...)
}
