package e2e_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/internal/lab"
)

// everySize has each padding, and the sizes around a full packet in both IP
// versions, with and without UDP.
var everySize = []int{
	1, 2, 3, 4, 5, 120, 1423, 1424, 1425, 1431, 1432, 1433, 1443, 1444, 1445, 1451, 1452, 1453,
	2904, 2905, 9000, 65535, 65536, 256 << 10, 77,
}

func TestEchoOfEverySize(t *testing.T) {
	inParallel(t, []string{"afxdp", "raw", "udp"}, func(t *testing.T, backend string) {
		near, far := lab.Pair(t, lab.Wire{})
		// A veth would carry a segmentation offload's many datagrams as one frame.
		if err := near.Netlink.LinkSetGSOMaxSegs(near.Link("eth1"), 1); err != nil {
			t.Fatal(err)
		}
		g, capture := startEcho(t, near, backend), far.Capture("eth1")
		g.Metrics().Sum("linkset_io_info", `backend="`+backend+`"`)
		sent := 0
		for _, ip := range ipVersions {
			ordered, unordered := burst(ip.gateway, 4*len(everySize), everySize...), burst(ip.gateway, 60, 8, 1500, 30_000)
			unordered.Unordered = true
			for _, o := range []lab.PeerOptions{ordered, unordered} {
				if backend == "udp" {
					o.UDP, o.UDPRemote = 9900, 9899
				}
				sent += far.StartPeer(o).Finish().Sent
			}
		}
		if in, out := g.sctp("in_messages"), g.sctp("out_messages"); in != sent || out != sent {
			t.Errorf("the gateway counts %d messages in and %d out, want %d", in, out, sent)
		}
		capture.Judge()
	})
}

// Every shard gets associations, and then every queue in turn gets all traffic.
func TestSteeringBringsDataToItsShard(t *testing.T) {
	inParallel(t, []string{"2 shards on 1 queue", "2 shards on 2 queues", "1 shard on 2 queues"}, func(t *testing.T, name string) {
		var shards, queues int
		var word string
		if _, err := fmt.Sscanf(name, "%d %s on %d", &shards, &word, &queues); err != nil {
			t.Fatal(err)
		}
		near, far := lab.Pair(t, lab.Wire{Queues: queues})
		g := startEcho(t, near, "afxdp", "--shards", fmt.Sprint(shards))
		var peers []*lab.Peer
		for shard := range shards {
			for g.Metrics().Sum("linkset_shard_associations", shardLabel(shard)) == 0 {
				if len(peers) == 16 {
					t.Fatalf("shard %d got none of 16 associations", shard)
				}
				sendOnQueue(far, len(peers)%queues, queues)
				o := trickle(lab.Gateway4, everySize...)
				o.LocalPort = 5000 + len(peers)
				peers = append(peers, far.StartPeer(o))
				peers[len(peers)-1].Advance(1)
			}
		}
		for queue := range queues {
			sendOnQueue(far, queue, queues)
			before, redirected := g.Metrics(), redirectsFrom(t, near, queue)
			for _, p := range peers {
				p.Advance(2 * len(everySize))
			}
			after := g.Metrics()
			rise := func(name string, labels ...string) int {
				return after.Sum(name, labels...) - before.Sum(name, labels...)
			}
			event := func(name string) int { return rise("linkset_link_events_total", `event="`+name+`"`) }
			for shard := range shards {
				if rise("linkset_sctp_in_messages_total", shardLabel(shard)) == 0 {
					t.Errorf("queue %d: shard %d got no message", queue, shard)
				}
			}
			if queues > 1 && redirectsFrom(t, near, queue) == redirected {
				t.Errorf("queue %d carried nothing", queue)
			}
			if event("xdp_steered") == 0 || event("xdp_untagged") != 0 || event("xdp_slow_path") != 0 {
				t.Errorf("queue %d: %d packets steered, %d untagged, %d on the slow path",
					queue, event("xdp_steered"), event("xdp_untagged"), event("xdp_slow_path"))
			}
			if crossed := event("xdp_cross_queue"); (crossed > 0) != (shards > 1) {
				t.Errorf("queue %d: %d packets went to a shard other than the queue's own", queue, crossed)
			}
			if n := rise("linkset_shard_handoffs_total"); n != 0 {
				t.Errorf("queue %d: %d packets were handed from shard to shard", queue, n)
			}
		}
		for _, p := range peers {
			finish(p)
		}
	})
}

func shardLabel(shard int) string { return fmt.Sprintf(`shard="%d"`, shard) }

// sendOnQueue makes a host send on one queue of eth1. The other end of a veth
// receives on the queue with the same number.
func sendOnQueue(h *lab.Host, queue, queues int) {
	if queues > 1 {
		h.Run("sh", "-ec", fmt.Sprintf(`cd /sys/class/net/eth1/queues
			sed 's/^0*//' /proc/irq/default_smp_affinity >tx-%d/xps_cpus
			for q in tx-*; do [ $q = tx-%[1]d ] || echo 0 >$q/xps_cpus; done`, queue))
	}
}

// redirectsFrom returns the driver's line that counts a queue's XDP redirects.
func redirectsFrom(t *testing.T, h *lab.Host, queue int) string {
	for line := range strings.Lines(h.Run(lab.NeedProgram(t, "ethtool", "ethtool"), "-S", "eth1")) {
		if strings.Contains(line, fmt.Sprintf("rx_queue_%d_xdp_redirect:", queue)) {
			return line
		}
	}
	t.Fatalf("eth1 does not count the redirects of queue %d", queue)
	return ""
}
