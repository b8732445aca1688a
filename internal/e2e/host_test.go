package e2e_test

import (
	"bytes"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/lab"
)

// The hosts have not met before, so TCP needs ARP and neighbour discovery too.
func TestARPAndTCPPassTheXDPProgram(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	g := startEcho(t, near, "afxdp")
	var listener net.Listener
	near.Do(func() (err error) {
		listener, err = net.Listen("tcp", ":7")
		return err
	})
	defer listener.Close()
	text := bytes.Repeat([]byte("beside SCTP "), 20_000)
	go func() {
		for c, err := listener.Accept(); err == nil; c, err = listener.Accept() {
			_, _ = c.Write(text) // the reader checks
			_ = c.Close()
		}
	}()
	for _, ip := range ipVersions {
		var c net.Conn
		far.Do(func() (err error) {
			c, err = net.DialTimeout("tcp", net.JoinHostPort(ip.gateway, "7"), lab.Patience)
			return err
		})
		_ = c.SetDeadline(time.Now().Add(lab.Patience))
		if got, err := io.ReadAll(c); err != nil || !bytes.Equal(got, text) {
			t.Errorf("TCP over %s brought %d of %d bytes: %v", ip.name, len(got), len(text), err)
		}
		_ = c.Close()
		far.StartPeer(burst(ip.gateway, 10)).Finish()
	}
	if g.Metrics().Sum("linkset_link_events_total", `event="xdp_passed"`) == 0 {
		t.Error("the XDP program saw none of it")
	}
}

// The kernel answers SCTP with "protocol unreachable" when a raw socket is full,
// so the gateway is stopped while the flood lasts.
func TestFloodOnRawSocketsDrawsNoICMP(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	icmp := far.Drop("eth1", "icmp type destination-unreachable", "icmpv6 type { destination-unreachable, parameter-problem }")
	g := startEcho(t, near, "raw")
	junk := func(b *codec.Builder) { b.Chunk(codec.TypeAbort, 0, make([]byte, 1400)) }
	var scripts []*script
	for i, ip := range ipVersions {
		s := newScript(t, far, ip.peer, ip.gateway, uint16(5000+i))
		s.ask(codec.TypeInitAck, scriptOffer(codec.TypeInit))
		before := g.drops("socket_full")
		g.Signal(syscall.SIGSTOP)
		s.tag = 1
		for range 20_000 {
			s.send(junk)
		}
		g.Signal(syscall.SIGCONT)
		if g.drops("socket_full") == before {
			t.Errorf("%s: the flood did not fill the socket", ip.name)
		}
		scripts = append(scripts, s)
	}
	if n := icmp.Dropped(); n != 0 {
		t.Errorf("the kernel sent %d ICMP errors", n)
	}
	// Without the gateway, the same packets do draw them.
	g.Stop()
	for _, s := range scripts {
		before := icmp.Dropped()
		lab.Wait(t, "ICMP from a host with no SCTP", func() bool {
			s.send(junk)
			return icmp.Dropped() > before
		})
	}
}

// These run the gateway inside User-Mode Linux, which has VLANs and SCTP where
// the build machine's kernel may have neither. It has no AF_XDP.
func TestGatewayInAnotherKernel(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	program, kernel := lab.GatewayBinary(t), near.BootWithoutSCTP("eth1")
	args := append(patientConfig(t, anyTestHost), "--listen", "7=echo", "--shards", "1", "--profile", "signaling",
		"--admin", "/run/admin", "--log-format", "json")

	t.Run("VLAN", func(t *testing.T) {
		k := kernel.For(t)
		k.Load("8021q", "veth", "bridge")
		// A switch, inside the same kernel, takes the tags off for the peer.
		k.Run("sh", "-ec", `echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore
			ip -batch - <<-END
			address flush dev eth1
			link add trunk up type veth peer name port
			link set port up
			link add switch up type bridge mcast_snooping 0
			link add link port name access up master switch type vlan id 100
			link set eth1 master switch
			link add link trunk name trunk.100 up type vlan id 100
			address add `+lab.Gateway4+`/24 dev trunk.100
			address add `+lab.Gateway6+`/64 dev trunk.100 nodad
			END`)
		g := k.Start(program, append(args, "--iface", "trunk.100")...)
		g.Expect(`"msg":"ready"`)
		for _, ip := range ipVersions {
			far.For(t).StartPeer(burst(ip.gateway, 40, 1, 120, 1452, 20_000)).Finish()
		}
		if code := g.Stop(); code != 0 {
			t.Errorf("exit code %d", code)
		}
	})

	t.Run("kernel SCTP in the way", func(t *testing.T) {
		k := kernel.For(t)
		k.LoadSCTP()
		k.Run("ip", "address", "add", secondGateway4+"/24", "dev", "eth1")
		g := k.Start(program, append(args, "--iface", "eth1", "--io", "raw")...)
		if code, out := g.Wait(), g.Output(); code == 0 || strings.Count(out, "\n") != 1 || !strings.Contains(out, "SCTP is loaded") {
			t.Errorf("exit code %d, want a failure and one line about the kernel's SCTP", code)
		}
	})
}
