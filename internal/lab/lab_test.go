package lab_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/internal/lab"
)

func TestPairCarriesBothVersionsAndHasNoWayOut(t *testing.T) {
	gateway, peer := lab.Pair(t, lab.Wire{Queues: 2, MTU: 9000})
	gateway.Do(func() error {
		l, err := net.Listen("tcp", ":7")
		if err == nil {
			t.Cleanup(func() { _ = l.Close() })
		}
		return err
	})
	for _, addr := range []string{lab.Gateway4, lab.Gateway6} {
		peer.Do(func() error {
			c, err := net.DialTimeout("tcp", net.JoinHostPort(addr, "7"), lab.Patience)
			if err != nil {
				return err
			}
			return c.Close()
		})
	}
	for _, h := range []*lab.Host{gateway, peer} {
		if got := h.Run("sh", "-c", "cd /sys/class/net; echo * $(cat eth1/mtu) eth1/queues/rx*"); !strings.HasSuffix(got, "9000 eth1/queues/rx-0 eth1/queues/rx-1\n") {
			t.Errorf("%s has %s", h.Name, got)
		}
		if routes, err := h.Netlink.RouteGet(net.ParseIP("198.51.100.1")); err == nil {
			t.Errorf("%s has a route out: %v", h.Name, routes)
		}
	}
}

func TestIsolate(t *testing.T) {
	self := lab.Isolate(t)
	if self == nil {
		return
	}
	lab.Connect(lab.End{Host: self, Name: "inner"}, lab.End{Host: lab.NewHost(t, "far"), Name: "eth1"}, lab.Wire{})
	if _, err := net.InterfaceByName("inner"); err != nil {
		t.Fatal(err)
	}
}

func TestProcessEndsAtCleanup(t *testing.T) {
	lab.NeedRoot(t)
	var p *lab.Process
	err := lab.Run("sleeper", func(t lab.T) {
		p = lab.NewHost(t, "a").Start("sh", "-c", "echo pid $$; exec sleep 100")
		if got := p.Expect(`^pid (\d+)$`)[1]; got != fmt.Sprint(p.PID()) {
			t.Fatalf("pid %s, want %d", got, p.PID())
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(fmt.Sprint("/proc/", p.PID())); err == nil {
		t.Error("the process outlived its run")
	}
}

func TestMissingSkipsUnlessFull(t *testing.T) {
	for full, skipped := range map[string]bool{"": true, "1": false} {
		t.Setenv("LINKSET_FULL", full)
		var order []int
		err := lab.Run("need", func(t lab.T) {
			t.Cleanup(func() { order = append(order, 1) })
			t.Cleanup(func() { order = append(order, 2) })
			lab.NeedProgram(t, "no-such-program", "its-package")
			order = append(order, 3)
		})
		if err == nil || errors.Is(err, lab.ErrSkipped) != skipped || !strings.Contains(err.Error(), "its-package") {
			t.Errorf("LINKSET_FULL=%s: %v", full, err)
		}
		if !slices.Equal(order, []int{2, 1}) {
			t.Errorf("LINKSET_FULL=%s: ran %v", full, order)
		}
	}
}
