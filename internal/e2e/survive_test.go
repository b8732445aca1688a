package e2e_test

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

// surviveAwaitLink waits until the gateway reports eth1 as usable or not.
func surviveAwaitLink(g echoGateway, up bool) {
	g.t.Helper()
	lab.Wait(g.t, fmt.Sprint("the gateway to report that eth1 is up: ", up), func() bool {
		ready, _ := g.Get("/readyz")
		return (ready == http.StatusOK) == up && (g.Metrics().Sum("linkset_interface_up") == 1) == up
	})
	if healthy, why := g.Get("/healthz"); healthy != http.StatusOK {
		g.t.Fatalf("a supervisor would restart the gateway for the state of a link: %s", why)
	}
}

// surviveOnFastPath checks that traffic flows, and on AF_XDP that it does so both
// ways without the raw sockets that stand beside it.
func surviveOnFastPath(g echoGateway, backend string, p *lab.Peer) {
	g.t.Helper()
	slow := func() int {
		m := g.Metrics()
		return m.Sum("linkset_link_events_total", `event="socket_received"`) + m.Sum("linkset_link_events_total", `event="socket_sent"`)
	}
	lab.Wait(g.t, "traffic on the fast path", func() bool {
		before := slow()
		p.Advance(50)
		return backend != "afxdp" || slow() == before
	})
}

func surviveAwaitFrames(g echoGateway) {
	g.t.Helper()
	lab.Wait(g.t, "every frame to be free", func() bool {
		m := g.Metrics()
		return m.Sum("linkset_xdp_frames_free") == m.Sum("linkset_xdp_frames")
	})
}

// surviveBackends run with surviveOver.
var surviveBackends = []string{"afxdp", "raw", "udp"}

// surviveOver fits a peer to a back end.
func surviveOver(backend string, udpPort int, o lab.PeerOptions) lab.PeerOptions {
	if backend == "udp" {
		o.UDP, o.UDPRemote = udpPort, 9899
	}
	return o
}

func TestSurvivesLinkDownAndUp(t *testing.T) {
	inParallel(t, surviveBackends, func(t *testing.T, backend string) {
		near, far := lab.Pair(t, lab.Wire{Queues: 2})
		g := startEcho(t, near, backend)
		p := far.StartPeer(surviveOver(backend, 9900, trickle(lab.Gateway4, 120, 3000)))
		p.Advance(50)
		// Taking the far end down is pulling the cable.
		for _, end := range []*lab.Host{near, far} {
			end.SetUp("eth1", false)
			surviveAwaitLink(g, false)
			g.awaitPath(lab.Peer4, "failed", func(p admin.Path) bool { return p.State != "active" })
			end.SetUp("eth1", true)
			surviveAwaitLink(g, true)
			surviveOnFastPath(g, backend, p)
		}
		finish(p)
		surviveAwaitFrames(g)
	})
}

func TestSurvivesAddressAddedAndRemoved(t *testing.T) {
	inParallel(t, surviveBackends, func(t *testing.T, backend string) {
		near, far := lab.Pair(t, lab.Wire{})
		g := startEcho(t, near, backend)
		p := far.StartPeer(surviveOver(backend, 9900, trickle(lab.Gateway4, 120)))
		p.Advance(50)
		descriptors := g.Metrics().Sum("process_open_fds")
		for _, cidr := range []string{"192.0.2.77/24", "2001:db8:1::77/64"} {
			addr, err := netlink.ParseAddr(cidr)
			if err != nil {
				t.Fatal(err)
			}
			awaitServed := func(want bool) {
				lab.Wait(t, fmt.Sprintf("%s to be served: %v", cidr, want), func() bool { return surviveServes(g, addr.IP.String()) == want })
			}
			near.AddAddrs("eth1", cidr)
			awaitServed(true)
			visitor := far.StartPeer(surviveOver(backend, 9901, trickle(addr.IP.String(), 120)))
			visitor.Advance(50)
			if backend == "udp" {
				finish(visitor) // over UDP, usrsctp knows only the address that it dialed
			}
			if err := near.Netlink.AddrDel(near.Link("eth1"), addr); err != nil {
				t.Fatal(err)
			}
			awaitServed(false)
			if backend != "udp" {
				visitor.Advance(50) // on one of the gateway's other addresses
				finish(visitor)
			}
		}
		surviveOnFastPath(g, backend, p)
		finish(p)
		surviveAwaitDescriptors(g, descriptors)
	})
}

func surviveServes(g echoGateway, addr string) bool {
	g.t.Helper()
	return strings.Contains(packageRun(g.t, lab.GatewayBinary(g.t), "status", "gateway", "--json", "--admin", g.Admin), strconv.Quote(addr))
}

func surviveAwaitDescriptors(g echoGateway, most int) {
	g.t.Helper()
	lab.Wait(g.t, fmt.Sprint("at most ", most, " descriptors"), func() bool { return g.Metrics().Sum("process_open_fds") <= most })
}

// Each new interface has another index, MAC address and number of queues.
func TestSurvivesInterfaceDeletedAndMadeAgain(t *testing.T) {
	inParallel(t, surviveBackends, func(t *testing.T, backend string) {
		near, far := lab.Pair(t, lab.Wire{})
		g := startEcho(t, near, backend)
		p := far.StartPeer(surviveOver(backend, 9900, trickle(lab.Gateway4, 120, 3000)))
		p.Advance(50)
		before := g.Metrics()
		for _, queues := range []int{2, 1} {
			if err := near.Netlink.LinkDel(near.Link("eth1")); err != nil {
				t.Fatal(err)
			}
			surviveAwaitLink(g, false)
			lab.Connect(lab.End{Host: near, Name: "eth1", Addrs: []string{lab.Gateway4 + "/24", lab.Gateway6 + "/64"}},
				lab.End{Host: far, Name: "eth1", Addrs: []string{lab.Peer4 + "/24", lab.Peer6 + "/64"}}, lab.Wire{Queues: queues})
			surviveAwaitLink(g, true)
			surviveOnFastPath(g, backend, p)
		}
		finish(p)
		far.StartPeer(surviveOver(backend, 9901, burst(lab.Gateway6, 20))).Finish()
		surviveAwaitFrames(g)
		surviveAwaitDescriptors(g, before.Sum("process_open_fds"))
		if was, now := before.Sum("linkset_xdp_frames"), g.Metrics().Sum("linkset_xdp_frames"); now != was {
			t.Errorf("%d frames, and %d at first", now, was)
		}
	})
}

// Each gateway finds its predecessor's admin socket, metrics port and queues as
// they were left.
func TestSurvivesKillAndImmediateRestart(t *testing.T) {
	inParallel(t, surviveBackends, func(t *testing.T, backend string) {
		near, far := lab.Pair(t, lab.Wire{Queues: 2})
		// The gateway dials this one, which never learns that the old association is gone.
		server := surviveOver(backend, 9900, lab.PeerOptions{Port: 5000, Echo: true})
		far.StartPeer(server)
		peers := fmt.Sprintf("peers: [{name: far, addresses: [%s], port: %d, local-port: 5001, udp-port: %d, connect: true, handler: echo}]",
			lab.Peer4, server.Port, server.UDP)
		args := append(patientConfig(t, anyTestHost, peers), "--metrics", "127.0.0.1:9905")
		g := startEcho(t, near, backend, args...)
		socket := g.Admin
		client := surviveOver(backend, 9901, trickle(lab.Gateway4, 120))
		client.LocalPort = 6000
		p := far.StartPeer(client)
		for range 3 {
			p.Advance(50)
			g.Kill()
			g = startEcho(t, near, backend, append(args, "--admin", socket)...)
			g.Admin = socket
			// Without an ABORT it would go on retransmitting for longer than we wait.
			lab.Wait(t, "the client to be told that its association is gone", p.Exited)
			p = far.StartPeer(client)
			surviveOnFastPath(g, backend, p)
			lab.Wait(t, "the gateway to dial again", func() bool { return g.Metrics().Sum("linkset_peer_associations") == 1 })
		}
		if n := len(g.associations()); n != 2 {
			t.Errorf("%d associations, want 2", n)
		}
		finish(p)
	})
}
