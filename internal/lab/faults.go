package lab

import (
	"fmt"
	"regexp"
	"strconv"
	"sync/atomic"
)

// Fault is a set of nftables rules that drop packets on an interface.
type Fault struct {
	host   *Host
	table  string
	mended bool
}

var faults atomic.Int64

// Drop drops the frames on an interface that match any of some nftables
// expressions, both ways. It acts on the wire's side of the IP stack, so that a
// sender gets no sign of it.
func (h *Host) Drop(iface string, matches ...string) *Fault {
	h.t.Helper()
	f := &Fault{host: h, table: fmt.Sprint("netdev fault", faults.Add(1))}
	rules := ""
	for _, match := range matches {
		rules += match + " counter drop; "
	}
	h.Nft(fmt.Sprintf(`table %s {
		chain in { type filter hook ingress device %[2]q priority 0; %[3]s}
		chain out { type filter hook egress device %[2]q priority 0; %[3]s}
	}`, f.table, iface, rules))
	h.t.Cleanup(f.Mend)
	return f
}

// Cut makes an interface go dark while its link stays up.
func (h *Host) Cut(iface string) *Fault {
	h.t.Helper()
	return h.Drop(iface, "")
}

// Lose drops a percentage of the SCTP and UDP packets on an interface.
func (h *Host) Lose(iface string, percent int) *Fault {
	h.t.Helper()
	return h.Drop(iface, fmt.Sprintf("meta l4proto { 132, 17 } numgen random mod 100 < %d", percent))
}

var packetCount = regexp.MustCompile(`packets (\d+)`)

// Dropped returns how many packets the fault has dropped.
func (f *Fault) Dropped() (total int) {
	f.host.t.Helper()
	rules := f.host.Run(NeedProgram(f.host.t, "nft", "nftables"), "list table "+f.table)
	for _, match := range packetCount.FindAllStringSubmatch(rules, -1) {
		n, _ := strconv.Atoi(match[1])
		total += n
	}
	return total
}

// Mend ends the fault, as the test's end does.
func (f *Fault) Mend() {
	f.host.t.Helper()
	if !f.mended {
		f.mended = true
		f.host.Nft("delete table " + f.table)
	}
}
