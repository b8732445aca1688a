package config

import (
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/internal/node"
	"github.com/linkset-gw/linkset/internal/text"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

// Params is an "sctp" key. It mirrors assoc.Params, with nil for "inherit".
type Params struct {
	RTOInitial                  *time.Duration `yaml:"rto-initial"`
	RTOMin                      *time.Duration `yaml:"rto-min"`
	RTOMax                      *time.Duration `yaml:"rto-max"`
	RTOAlpha                    *int           `yaml:"rto-alpha"`
	RTOBeta                     *int           `yaml:"rto-beta"`
	SACKDelay                   *time.Duration `yaml:"sack-delay"`
	HeartbeatInterval           *time.Duration `yaml:"heartbeat-interval"`
	CookieLife                  *time.Duration `yaml:"cookie-life"`
	ShutdownGuard               *time.Duration `yaml:"shutdown-guard"`
	MaxBurst                    *int           `yaml:"max-burst"`
	HeartbeatMaxBurst           *int           `yaml:"heartbeat-max-burst"`
	MaxInitRetransmits          *int           `yaml:"max-init-retransmits"`
	AssociationMaxRetrans       *int           `yaml:"association-max-retrans"`
	PathMaxRetrans              *int           `yaml:"path-max-retrans"`
	PotentiallyFailedMaxRetrans *int           `yaml:"potentially-failed-max-retrans"`
	OutStreams                  *int           `yaml:"out-streams"`
	InStreams                   *int           `yaml:"in-streams"`
	ReceiveWindow               *Size          `yaml:"receive-window"`
	SendBuffer                  *Size          `yaml:"send-buffer"`
	MaxMessage                  *Size          `yaml:"max-message"`
	MaxMTU                      *int           `yaml:"max-mtu"`
	DSCP                        *int           `yaml:"dscp"`
}

// Profile is a named set of parameters.
type Profile struct {
	Base   Word `yaml:"base"`
	Params `yaml:",inline"`
}

var builtinProfiles = map[string]func() assoc.Params{"rfc": assoc.RFCParams, "signaling": assoc.SignalingParams}

// over returns base with the parameters that p sets, or the fault in the
// result, placed under key.
func (f *File) over(base assoc.Params, p Params, key ...string) (assoc.Params, error) {
	into := reflect.ValueOf(&base).Elem()
	for field, value := range reflect.ValueOf(p).Fields() {
		if !value.IsNil() {
			into.FieldByName(field.Name).SetInt(value.Elem().Int())
		}
	}
	fault := node.CheckParams(&base)
	if fault == nil {
		return base, nil
	}
	if reflect.ValueOf(p).FieldByName(fault.Path[1]).IsNil() {
		fault.Problem = "the inherited " + fault.Problem + "; set it here too"
	}
	return base, f.errorAt(append(key, Keys(fault.Path)[1]), fault.Problem)
}

// profiles returns the built-in profiles and the file's, by lower-case name.
func (f *File) profiles() (map[string]assoc.Params, error) {
	all := map[string]assoc.Params{}
	for name, params := range builtinProfiles {
		all[name] = params()
	}
	for _, name := range slices.Sorted(maps.Keys(f.Profiles)) {
		p, folded := f.Profiles[name], strings.ToLower(name)
		if _, taken := all[folded]; taken {
			return nil, f.errorAt([]string{"profiles", name}, "a profile has this name already (choose another)")
		}
		base, ok := builtinProfiles[string(p.Base)]
		if p.Base == "" {
			base = assoc.RFCParams
		} else if !ok {
			return nil, f.errorAt([]string{"profiles", name, "base"}, fmt.Sprintf("%q is not a built-in profile (use rfc or signaling)", p.Base))
		}
		var err error
		if all[folded], err = f.over(base(), p.Params, "profiles", name); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// params resolves one level: its profile, or else what it inherits, and then
// its own "sctp" key.
func (r *resolver) params(inherited assoc.Params, profile string, own Params, key ...string) (*assoc.Params, error) {
	if profile != "" {
		var ok bool
		if inherited, ok = r.profiles[strings.ToLower(profile)]; !ok {
			cure := text.Suggest(profile, slices.Sorted(maps.Keys(r.profiles)))
			return nil, r.errorAt(append(key, "profile"), fmt.Sprintf("no profile is called %q (%s)", profile, cure))
		}
	}
	p, err := r.over(inherited, own, append(key, "sctp")...)
	return &p, err
}

// Size is a number of bytes.
type Size int

var sizeUnits = map[string]uint64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30,
}

// UnmarshalText reads a whole number with an optional unit.
func (s *Size) UnmarshalText(raw []byte) error {
	size := strings.ToLower(strings.TrimSpace(string(raw)))
	number := size
	if !strings.HasPrefix(size, "0x") {
		number = strings.TrimRightFunc(size, unicode.IsLetter)
	}
	if unit, ok := sizeUnits[size[len(number):]]; ok {
		if n, err := yamlfile.ParseUint(strings.TrimSpace(number), math.MaxInt/unit); err == nil {
			*s = Size(n * unit)
			return nil
		}
	}
	return fmt.Errorf("%q is not a size (write a whole number of bytes, or one like 256KiB, 4MiB or 1GiB)", raw)
}
