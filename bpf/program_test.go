package bpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/link"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestObjectIsWhatTheSourceBuilds(t *testing.T) {
	t.Parallel()
	clang, strip := lab.NeedProgram(t, "clang-14", "clang-14"), lab.NeedProgram(t, "llvm-strip-14", "llvm-14")
	dir := t.TempDir()
	cmd := exec.Command("go", "generate", ".")
	cmd.Env = append(os.Environ(), "BPF2GO_CC="+clang, "BPF2GO_STRIP="+strip, "BPF_OUTPUT="+dir)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for _, name := range []string{"steer_bpfel.o", "steer_bpfel.go"} {
		built, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		committed, err := os.ReadFile(name)
		must(t, err)
		if !bytes.Equal(built, committed) {
			t.Errorf("%s is not what steer.c builds: run go generate ./bpf", name)
		}
	}
}

var ours4, ours6 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")

// frame holds an SCTP header for port 2905, after some words of IPv4 options.
func frame(to netip.Addr, options int, vlans ...uint16) []byte {
	f := make([]byte, 12)
	for _, id := range vlans {
		f = binary.BigEndian.AppendUint32(f, 0x8100<<16|uint32(id))
	}
	if to.Is4() {
		f = append(f, 8, 0, 0x45+byte(options), 0, 0, byte(32+4*options), 0, 0, 0x40, 0, 64, 132, 0, 0, 192, 0, 2, 2)
	} else {
		f = append(f, 0x86, 0xdd, 0x60, 0, 0, 0, 0, 12, 132, 64)
		f = append(f, to.Next().AsSlice()...)
	}
	return slices.Concat(f, to.AsSlice(), make([]byte, 4*options), []byte{0, 1, 2905 >> 8, 2905 & 0xff, 1, 2, 3, 4, 0, 0, 0, 0})
}

func with(f []byte, at int, value byte) []byte {
	f[at] = value
	return f
}

// With no socket to take them, the frames that are ours count as slow.
func TestWhichFramesAreOurs(t *testing.T) {
	p, err := Load(1, 2)
	if errors.Is(err, os.ErrPermission) {
		lab.Missing(t, "needs root: %v", err)
	}
	must(t, err)
	defer p.Close()
	rules := Rules{Steering: link.NewSteering(2), MaxPacket: 1500, VLANs: []uint16{100, 4094}}
	rules.Ports[2905/64] = 1 << (2905 % 64)
	must(t, p.SetRules(&rules))
	must(t, p.SetAddrs([]netip.Addr{ours4, ours4.Next()}))
	must(t, p.SetAddrs([]netip.Addr{ours6, ours4}))

	check := func(name string, f []byte, ours bool) {
		t.Helper()
		want, err := p.Counts()
		must(t, err)
		if ours {
			want.Slow++
		} else {
			want.Passed++
		}
		const pass = 2
		verdict, err := p.objects.Linkset.Run(&ebpf.RunOptions{Data: f})
		must(t, err)
		if got, _ := p.Counts(); got != want || verdict != pass {
			t.Errorf("%s (%x): verdict %d and %+v, want %+v", name, f, verdict, got, want)
		}
	}
	for _, whole := range [][]byte{
		frame(ours4, 0), frame(ours4, 10), frame(ours6, 0), frame(ours4, 3, 100), frame(ours6, 0, 4094),
		frame(ours4, 0, 0xa000|100), frame(ours4, 0, 0xa000),
	} {
		check("whole", whole, true)
		for size := 14; size < len(whole); size++ {
			check("cut short", whole[:size], false)
		}
	}
	for name, f := range map[string][]byte{
		"a removed address":    frame(ours4.Next(), 0),
		"another IPv6 address": frame(ours6.Next(), 0),
		"another VLAN":         frame(ours4, 0, 101),
		"two VLAN tags":        frame(ours4, 0, 100, 100),
		"another port":         with(frame(ours4, 0), 37, 0),
		"ARP":                  with(frame(ours4, 0), 13, 6),
		"TCP":                  with(frame(ours4, 0), 23, 6),
		"a first fragment":     with(frame(ours4, 0), 20, 0x20),
		"a later fragment":     with(frame(ours4, 0), 21, 1),
		"a short IPv4 header":  with(frame(ours4, 0), 14, 0x44),
		"the wrong IP version": with(frame(ours6, 0), 14, 0x40),
		"an IPv6 extension":    with(frame(ours6, 0), 20, 44),
	} {
		check(name, f, false)
	}
}
