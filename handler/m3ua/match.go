package m3ua

import (
	"cmp"
	"slices"
	"strings"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/tally"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// ranges is a set of point codes. Empty, it holds them all.
type ranges []route.Range

func (rs ranges) contains(pc PointCode) bool {
	for _, r := range rs {
		if r.Contains(uint32(pc)) {
			return true
		}
	}
	return len(rs) == 0
}

func (rs ranges) overlaps(o ranges) bool {
	return len(rs) == 0 || len(o) == 0 ||
		slices.ContainsFunc(rs, func(r route.Range) bool { return slices.ContainsFunc(o, r.Overlaps) })
}

// canonical sorts rs, so that equal sets compare equal.
func (rs ranges) canonical() ranges {
	slices.SortFunc(rs, func(a, b route.Range) int { return cmp.Or(cmp.Compare(a.First, b.First), cmp.Compare(a.Mask, b.Mask)) })
	return slices.Compact(rs)
}

// services has a bit for each service indicator.
type services uint16

const (
	allServices services = 0xffff
	// userServices leaves out MTP management (RFC 4666 §3.6.1).
	userServices = allServices &^ 1
)

func (s services) contains(si Service) bool { return s>>(si&15)&1 != 0 }

// key is a routing key for one DPC.
type key struct {
	dpc PointCode
	si  services
	opc ranges
}

func (k *key) matches(opc PointCode, si Service) bool {
	return k.si.contains(si) && k.opc.contains(opc)
}

func (k key) equal(o key) bool { return k.dpc == o.dpc && k.si == o.si && slices.Equal(k.opc, o.opc) }

func (k key) overlaps(o key) bool { return k.dpc == o.dpc && k.si&o.si != 0 && k.opc.overlaps(o.opc) }

// precision orders the configured keys of one DPC: the higher is tried first.
func (k key) precision() (n int) {
	if len(k.opc) > 0 {
		n += 2
	}
	if k.si != userServices {
		n++
	}
	return n
}

// listed returns the SIs that the key names, which is none if it takes any.
func (k key) listed() (list []byte) {
	for si := range maxService + 1 {
		if k.si != userServices && k.si.contains(si) {
			list = append(list, byte(si))
		}
	}
	return list
}

func (k key) group() wire.Group {
	g := wire.Group{DPC: uint32(k.dpc), Services: k.listed()}
	for _, r := range k.opc {
		g.OPCs = append(g.OPCs, affected(r))
	}
	return g
}

func (k key) format(v Variant) string {
	words := []string{v.Format(k.dpc)}
	for _, r := range k.opc {
		words = append(words, "opc="+v.formatRange(r))
	}
	for _, si := range k.listed() {
		words = append(words, "si="+Service(si).String())
	}
	return strings.Join(words, " ")
}

// affected is a range as the wire has it.
func affected(r route.Range) uint32 { return uint32(r.Mask)<<24 | r.First }

// rule is a screening rule.
type rule struct {
	action   Action
	opc, dpc ranges
	si       services
}

func (r rule) equal(o rule) bool {
	return r.action == o.action && r.si == o.si && slices.Equal(r.opc, o.opc) && slices.Equal(r.dpc, o.dpc)
}

// screen is a peer's rules, of which the last matches everything, and how often
// each has decided.
type screen struct {
	rules []rule
	hits  []tally.Counter
}

func newScreen(rules []rule, shards int) *screen {
	if len(rules) == 0 {
		return nil
	}
	s := &screen{rules: rules}
	for range rules {
		s.hits = append(s.hits, tally.New(shards))
	}
	return s
}

// decide returns the index of the first rule that matches.
func (s *screen) decide(t *Transfer) (i int) {
	for ; i < len(s.rules)-1; i++ {
		if r := &s.rules[i]; r.si.contains(t.SI) && r.opc.contains(t.OPC) && r.dpc.contains(t.DPC) {
			break
		}
	}
	return i
}
