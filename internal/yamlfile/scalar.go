package yamlfile

import (
	"encoding"
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
	"time"
)

func setScalar(v reflect.Value, raw string) (err error) {
	s := strings.TrimSpace(raw)
	switch p := v.Addr().Interface().(type) {
	case *time.Duration:
		*p, err = ParseDuration(s)
		return err
	case *netip.Addr:
		*p, err = ParseAddr(s)
		return err
	case *netip.Prefix:
		*p, err = ParsePrefix(s)
		return err
	case encoding.TextUnmarshaler:
		return p.UnmarshalText([]byte(raw))
	}
	switch {
	case v.Kind() == reflect.String:
		v.SetString(raw)
	case v.Kind() == reflect.Bool:
		switch strings.ToLower(s) {
		case "true", "yes", "on":
			v.SetBool(true)
		case "false", "no", "off":
			v.SetBool(false)
		default:
			return fmt.Errorf("%q is neither true nor false", s)
		}
	case v.CanInt():
		limit := uint64(1)<<(v.Type().Bits()-1) - 1
		digits, negative := strings.CutPrefix(s, "-")
		n, err := ParseUint(digits, limit)
		if err != nil {
			return err
		}
		if v.SetInt(int64(n)); negative {
			v.SetInt(-int64(n))
		}
	case v.CanUint():
		n, err := ParseUint(s, math.MaxUint64>>(64-v.Type().Bits()))
		v.SetUint(n)
		return err
	case v.CanFloat():
		f, err := strconv.ParseFloat(s, v.Type().Bits())
		if err != nil || math.IsNaN(f) || math.IsInf(f, 0) {
			return fmt.Errorf("%q is not a number (write it like 0.5)", s)
		}
		v.SetFloat(f)
	default:
		return fmt.Errorf("a Go %v cannot be read from a file", v.Type())
	}
	return nil
}

// ParseUint reads a decimal number, or a hexadecimal one after 0x. A leading
// zero means nothing.
func ParseUint(s string, limit uint64) (uint64, error) {
	digits, base := strings.TrimPrefix(strings.ReplaceAll(s, "_", ""), "+"), 10
	if hex, ok := strings.CutPrefix(strings.ToLower(digits), "0x"); ok {
		digits, base = hex, 16
	}
	n, err := strconv.ParseUint(digits, base, 64)
	switch {
	case n > limit, err != nil && n == math.MaxUint64, strings.HasPrefix(s, "-"):
		return 0, fmt.Errorf("%s is out of range (use 0 to %d)", s, limit)
	case err != nil:
		return 0, fmt.Errorf("%q is not a whole number (write it like 2905 or 0xb59)", s)
	}
	return n, nil
}

// ParseDuration reads a duration, which needs a unit unless it is zero.
func ParseDuration(s string) (time.Duration, error) {
	d, err := time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(s), "")))
	if err == nil {
		return d, nil
	}
	if _, err := strconv.ParseFloat(s, 64); err == nil {
		return 0, fmt.Errorf("the duration %s has no unit (write %[1]sms or %[1]ss)", s)
	}
	return 0, fmt.Errorf("%q is not a duration (write it like 200ms, 1.5s or 2m)", s)
}

// ParseAddr reads an IP address. Zeros that pad the parts of an IPv4 address
// mean nothing.
func ParseAddr(s string) (netip.Addr, error) {
	parts := strings.Split(s, ".")
	for i, part := range parts {
		for len(part) > 1 && part[0] == '0' {
			part = part[1:]
		}
		parts[i] = part
	}
	a, err := netip.ParseAddr(s)
	if err != nil && len(parts) == 4 {
		a, err = netip.ParseAddr(strings.Join(parts, "."))
	}
	if err != nil || a.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not an IP address (write one like 192.0.2.1 or 2001:db8::1, without a port, a mask or a host name)", s)
	}
	return a.Unmap(), nil
}

// ParsePrefix reads a network in CIDR notation, or a single address.
func ParsePrefix(s string) (netip.Prefix, error) {
	host, length, masked := strings.Cut(s, "/")
	a, err := ParseAddr(host)
	bits := uint64(a.BitLen())
	if err == nil && masked {
		bits, err = ParseUint(length, bits)
	}
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("%q is not a network (write one like 192.0.2.0/24 or 2001:db8::/64)", s)
	}
	return netip.PrefixFrom(a, int(bits)).Masked(), nil
}
