package sctpnet

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// Addr is an SCTP endpoint. It implements [net.Addr].
type Addr struct {
	// IPs lists the addresses, the primary first. It is empty for a local
	// endpoint, which has all the gateway's addresses.
	IPs  []netip.Addr
	Port uint16
	// UDPPort is the encapsulation port to dial on the udp back end. Zero is 9899.
	UDPPort uint16
}

// ParseAddr reads the form that [Addr.String] writes: "192.0.2.1:2905", or for
// several addresses "192.0.2.1/[2001:db8::1]:2905". It resolves no names.
func ParseAddr(s string) (Addr, error) {
	bad := func(what string) (Addr, error) {
		return Addr{}, fmt.Errorf("sctp address %q: %s (write 192.0.2.1:2905 or 192.0.2.1/[2001:db8::1]:2905)", s, what)
	}
	colon := strings.LastIndexByte(s, ':')
	port, err := strconv.ParseUint(s[colon+1:], 10, 16)
	if colon < 0 || err != nil || port == 0 {
		return bad("it needs a port from 1 to 65535")
	}
	a := Addr{Port: uint16(port)}
	for host := range strings.SplitSeq(s[:colon], "/") {
		one, err := netip.ParseAddrPort(host + s[colon:])
		if err != nil || one.Addr().Zone() != "" {
			return bad(strconv.Quote(host) + " is not an IP address")
		}
		a.IPs = append(a.IPs, one.Addr().Unmap())
	}
	return a, nil
}

// Network returns "sctp".
func (Addr) Network() string { return "sctp" }

func (a Addr) String() string {
	hosts := make([]string, len(a.IPs))
	for i, ip := range a.IPs {
		if hosts[i] = ip.String(); ip.Is6() {
			hosts[i] = "[" + hosts[i] + "]"
		}
	}
	return strings.Join(hosts, "/") + ":" + strconv.Itoa(int(a.Port))
}

func opError(op string, source, addr net.Addr, err error) error {
	return &net.OpError{Op: op, Net: "sctp", Source: source, Addr: addr, Err: err}
}
