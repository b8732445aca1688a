package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/internal/lab"
)

func TestCaptureIsReadByTshark(t *testing.T) {
	t.Parallel()
	tshark := lab.NeedProgram(t, "tshark", "tshark")
	g, far := start(t, twoPeers), farEnd(t, farConfig())
	dir := t.TempDir()
	byPeer, counted := filepath.Join(dir, "peer.pcapng"), filepath.Join(dir, "counted.pcapng")
	var piped bytes.Buffer
	pipe := exec.Command(program, "capture", "--admin", g.admin, "--port", "9")
	pipe.Stdout = &piped
	endless := []*lab.Process{lab.StartLocal(t, pipe), g.command("capture", "--peer", "msc", "-w", byPeer)}
	three := g.command("capture", "--count", "3", counted)
	g.Expect(`(?s)(capture started.*){3}`)

	g.call()
	must(t, g.dial(far, 5000, 9).Shutdown(patient(t)))
	matches(t, three.Succeed(), "^3 packets captured, 0 lost")
	for _, p := range endless {
		if p.Stop() != 0 {
			t.Fatal("an interrupted capture fails")
		}
	}

	// Sections of pcapng can follow one another, which spares tshark a start.
	file, err := os.ReadFile(byPeer)
	must(t, err)
	read := exec.Command(tshark, "-r", "-", "-n", "-o", "sctp.checksum:CRC-32C", "-o", "ip.check_checksum:TRUE", "-T", "fields", "-E", "separator=|",
		"-e", "frame.section_number", "-e", "frame.packet_flags_direction", "-e", "sctp.srcport", "-e", "sctp.dstport",
		"-e", "sctp.checksum.status", "-e", "ip.checksum.status", "-e", "_ws.malformed", "-e", "sctp.chunk_type", "-e", "m3ua.protocol_data_dpc")
	read.Stdin = io.MultiReader(bytes.NewReader(file), &piped)
	out, err := read.Output()
	must(t, err)
	// The section, then inbound (1) or outbound (2) with the ports, then good checksums.
	valid := regexp.MustCompile(`^(1\|0x0*(1\|1001\|2905|2\|2905\|1001)|2\|0x0*(1\|5000\|9|2\|9\|5000))\|1\|1?\|\|`)
	for line := range strings.Lines(string(out)) {
		if !valid.MatchString(line) {
			t.Errorf("unexpected packet %s", line)
		}
	}
	matches(t, string(out), `^1\|0x0*1\|.*\|1\|$`, `^1\|0x0*2\|.*\|2\|$`, `^1\|0x0*1\|.*\|4283$`, `^2\|0x0*2\|.*\|8\|$`)
	if info, err := os.Stat(byPeer); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the capture is %v, %v", info, err)
	}
	matches(t, g.scrape(), `^linkset_captures 0$`)
}

func TestSlowCaptureReaderCostsNoTraffic(t *testing.T) {
	t.Parallel()
	g := start(t, "", "--listen", "7=echo")
	deaf, err := net.Dial("unix", g.admin)
	must(t, err)
	defer deaf.Close()
	fmt.Fprintln(deaf, `{"command":"capture"}`)
	g.Expect("capture started")
	conn := g.dial(farEnd(t, farConfig()), 0, 7)
	for range 80 { // 10 MB in both directions, which is more than the capture holds
		echoes(t, conn, handler.Message{Data: make([]byte, 64<<10)})
	}
	matches(t, g.scrape(), `^linkset_capture_lost_packets_total [1-9]`, `^linkset_captures 1$`)
	if g.Stop() != 0 {
		t.Error("the gateway does not stop in order")
	}
}
