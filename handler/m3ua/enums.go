package m3ua

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Role is the part that we play toward a peer. Either side may be the SCTP
// client in any of them.
type Role uint8

// The roles.
const (
	// RoleSGP answers the requests of ASPs.
	RoleSGP Role = iota
	// RoleASP sends requests to a gateway.
	RoleASP
	// RoleIPSP is a point-to-point peer in the single exchange model, which
	// both sends requests and answers them.
	RoleIPSP
	// RoleIPSPPassive is RoleIPSP that leaves the requests to the other side.
	RoleIPSPPassive
	// RoleIPSPDouble is a point-to-point peer in the double exchange model.
	RoleIPSPDouble
)

var roleNames = []string{"sgp", "asp", "ipsp", "ipsp-passive", "ipsp-double"}

func (r Role) String() string { return enumName(r, roleNames) }

// UnmarshalText reads a role's name, in any letter case.
func (r *Role) UnmarshalText(b []byte) error { return parseEnum(r, b, "role", roleNames) }

func (r Role) asks() bool    { return r == RoleASP || r == RoleIPSP || r == RoleIPSPDouble }
func (r Role) answers() bool { return r != RoleASP }

// TrafficMode says how an AS spreads traffic over its active ASPs.
type TrafficMode uint8

// The traffic modes, with the values of RFC 4666 §3.7.1.
const (
	Override TrafficMode = iota + 1
	Loadshare
	Broadcast
)

var modeNames = []string{"", "override", "loadshare", "broadcast"}

func (m TrafficMode) String() string { return enumName(m, modeNames) }

// UnmarshalText reads a traffic mode's name, in any letter case.
func (m *TrafficMode) UnmarshalText(b []byte) error {
	return parseEnum(m, b, "traffic mode", modeNames)
}

// Action is what a screening rule does with the messages that it matches.
type Action uint8

// The actions.
const (
	Allow Action = iota + 1
	Deny
)

var actionNames = []string{"", "allow", "deny"}

func (a Action) String() string { return enumName(a, actionNames) }

// UnmarshalText reads an action's name, in any letter case.
func (a *Action) UnmarshalText(b []byte) error { return parseEnum(a, b, "action", actionNames) }

// Service is a service indicator, from 0 to 15: the MTP user of a message.
type Service uint8

// The common MTP users.
const (
	SCCP Service = 3
	TUP  Service = 4
	ISUP Service = 5
	BICC Service = 13

	maxService Service = 15
)

var serviceNames = []string{SCCP: "sccp", TUP: "tup", ISUP: "isup", 9: "b-isup", 12: "aal2", BICC: "bicc", 14: "gcp"}

func (s Service) String() string {
	if int(s) < len(serviceNames) && serviceNames[s] != "" {
		return serviceNames[s]
	}
	return strconv.Itoa(int(s))
}

// UnmarshalText reads a number, or a user's name in any letter case.
func (s *Service) UnmarshalText(b []byte) error {
	if n, ok := parseNumber(strings.TrimSpace(string(b))); ok && n <= uint32(maxService) {
		*s = Service(n)
		return nil
	}
	return parseEnum(s, b, "service indicator from 0 to 15", serviceNames)
}

func enumName[T ~uint8](v T, names []string) string {
	if int(v) < len(names) {
		return names[v]
	}
	return strconv.Itoa(int(v))
}

func parseEnum[T ~uint8](v *T, text []byte, what string, names []string) error {
	word := strings.ToLower(strings.TrimSpace(string(text)))
	if i := slices.Index(names, word); i >= 0 && word != "" {
		*v = T(i)
		return nil
	}
	choices := slices.DeleteFunc(slices.Clone(names), func(s string) bool { return s == "" })
	return fmt.Errorf("%q is no %s; use one of %s", text, what, strings.Join(choices, ", "))
}
