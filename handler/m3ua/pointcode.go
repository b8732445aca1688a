package m3ua

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/linkset-gw/linkset/handler/m3ua/internal/route"
)

// PointCode is the address of an SS7 signaling point.
type PointCode uint32

// Codes returns pc as a configuration takes it.
func (pc PointCode) Codes() Codes { return Codes(strconv.FormatUint(uint64(pc), 10)) }

// Codes is a point code as people write it: "2-23-3", "2.23.3", "4283" or
// "0x10bb". A leading zero never means octal. Routes, OPC lists and screening
// rules also take a range: "2-23-*", "2-23-0/11" (the first 11 bits count) or
// "default". It stays text because its value depends on the network's [Variant].
type Codes string

// Variant is the flavour of an SS7 network, which fixes the form of its point
// codes.
type Variant uint8

// The variants.
const (
	// ITU has 14 bits, written 3-8-3.
	ITU Variant = iota + 1
	// ANSI has 24 bits, written 8-8-8.
	ANSI
	// Japan has 16 bits, written 7-4-5.
	Japan
)

var variantNames = []string{"", "itu", "ansi", "japan"}

func (v Variant) String() string { return enumName(v, variantNames) }

// UnmarshalText reads a variant's name, in any letter case.
func (v *Variant) UnmarshalText(b []byte) error { return parseEnum(v, b, "variant", variantNames) }

// fields gives the widths of the three written fields, the most significant first.
func (v Variant) fields() [3]uint8 {
	switch v {
	case ANSI:
		return [3]uint8{8, 8, 8}
	case Japan:
		return [3]uint8{7, 4, 5}
	}
	return [3]uint8{3, 8, 3}
}

func (v Variant) bits() uint8 {
	f := v.fields()
	return f[0] + f[1] + f[2]
}

// wireBits is the width that peers may use.
func (v Variant) wireBits() uint8 {
	if v == 0 {
		return route.Bits
	}
	return v.bits()
}

// Format writes pc in three fields, or in decimal if it is too wide for them.
func (v Variant) Format(pc PointCode) string {
	if pc>>v.bits() != 0 {
		return string(pc.Codes())
	}
	f := v.fields()
	return fmt.Sprintf("%d-%d-%d", pc>>(f[1]+f[2]), pc>>f[2]&(1<<f[1]-1), pc&(1<<f[2]-1))
}

func (v Variant) formatRange(r route.Range) string {
	switch {
	case r.Mask == 0:
		return v.Format(PointCode(r.First))
	case r.Mask >= v.bits():
		return "default"
	}
	return fmt.Sprintf("%s/%d", v.Format(PointCode(r.First)), v.bits()-r.Mask)
}

// Parse reads a single point code in any of the forms of [Codes].
func (v Variant) Parse(text string) (PointCode, error) {
	r, err := v.parseRange(Codes(text))
	if err == nil && r.Mask != 0 {
		return 0, fmt.Errorf("%q is a range; give one point code, and use a route for a range", text)
	}
	return PointCode(r.First), err
}

func (v Variant) parseRange(c Codes) (route.Range, error) {
	text := strings.TrimSpace(string(c))
	if text == "*" || strings.EqualFold(text, "default") {
		return route.Range{Mask: v.bits()}, nil
	}
	code, prefix, masked := strings.Cut(text, "/")
	r, ok := v.parseCode(code)
	if !ok {
		last := PointCode(1)<<v.bits() - 1
		return route.Range{}, fmt.Errorf("%q is no %s point code; write 0-0-0 to %s, or 0 to %d, or set another variant",
			text, strings.ToUpper(max(v, ITU).String()), v.Format(last), last)
	}
	if !masked {
		return r, nil
	}
	n, ok := parseNumber(prefix)
	if !ok || n > uint32(v.bits()) || r.Mask != 0 {
		return route.Range{}, fmt.Errorf("%q has a bad mask; after a whole point code, write /0 to /%d: the number of leading bits that count", text, v.bits())
	}
	wide := route.Around(r.First, v.bits()-uint8(n))
	if wide.First != r.First {
		return route.Range{}, fmt.Errorf("%q has bits set beyond its mask; write %s", text, v.formatRange(wide))
	}
	return wide, nil
}

// parseCode reads a number, or three fields of which the last may be stars.
func (v Variant) parseCode(text string) (r route.Range, ok bool) {
	parts := strings.Split(strings.ReplaceAll(text, ".", "-"), "-")
	if len(parts) != 3 {
		n, ok := parseNumber(text)
		return route.Range{First: n}, ok && n>>v.bits() == 0
	}
	for i, width := range v.fields() {
		r.First <<= width
		if parts[i] == "*" {
			r.Mask += width
			continue
		}
		n, ok := parseNumber(parts[i])
		if !ok || n>>width != 0 || r.Mask != 0 {
			return r, false
		}
		r.First |= n
	}
	return r, true
}

// parseNumber reads decimal, or hexadecimal after 0x.
func parseNumber(text string) (uint32, bool) {
	base := 10
	if digits, hex := strings.CutPrefix(strings.ToLower(text), "0x"); hex {
		text, base = digits, 16
	}
	n, err := strconv.ParseUint(text, base, 32)
	return uint32(n), err == nil
}
