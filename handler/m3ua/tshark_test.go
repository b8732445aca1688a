package m3ua_test

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
	"github.com/linkset-gw/linkset/internal/lab"
)

// everyKind has the gateway send each message of RFC 4666, with each parameter
// that it ever adds.
func everyKind(t *testing.T) [][]byte {
	c := registering()
	c.NetworkAppearance, c.DynamicPeers, c.Timers.Beat = new(uint32(6)), true, time.Minute
	c.AS[0].TrafficMode, c.AS[1].TrafficMode = m3ua.Broadcast, m3ua.Loadshare
	c.Routes = append(c.Routes, m3ua.Route{DPC: "50", Via: "sg"})
	c.Peers = []m3ua.Peer{{Name: "sg", OwnASPID: new(uint32(3))}, {Name: "msc", OwnASPID: new(uint32(4))}}
	r := newRig(t, c)
	msc := r.dial("msc")
	msc.send(wire.New(wire.ASPUp))
	msc.send(wire.New(wire.ASPActive))
	sg, guest, rival := r.dial("sg"), r.registered("guest", 9), r.dial("rival")
	sg.expect("asp_up id=3")
	sg.send(wire.New(wire.ASPUpAck))
	sg.answerKey(wire.Registered, 44)
	sg.send(about(wire.ASPActiveAck, 44))
	for _, b := range []wire.Builder{
		ssnm(wire.DAVA, 50), ssnm(wire.SCON, 50).Words(wire.TagCongestion, 2), ssnm(wire.DUPU, 50).Words(wire.TagUserCause, 1<<16|5),
		ssnm(wire.DRST, 50), ssnm(wire.DUNA, 3<<24|48),
	} {
		sg.send(b)
	}
	const answer = "\x01\x00\x09\x00" // ISUP's ANM
	guest.data(1, 0, answer)
	msc.data(9, 0, answer)
	for _, b := range []wire.Builder{
		withID(8), register(key(9)), withMode(m3ua.Override), wire.New(wire.BEAT).Bytes(wire.TagBeat, []byte("odd")),
		about(wire.ASPActive, 99), ssnm(wire.DAUD, 1).Words(wire.TagAppearance, 5), wire.New(0x0701),
		about(wire.ASPInactive, 2), about(wire.DeregReq, 2), wire.New(wire.ASPDown),
	} {
		rival.send(b)
	}
	c.AS, c.Routes, c.Peers = c.AS[:1], nil, nil
	r.reload(c)
	sg.send(about(wire.ASPInactiveAck, 44))
	sg.send(wire.New(wire.DeregRsp).Result(wire.Result{Context: 44}))
	hush(msc, sg, guest, rival)
	return r.heard
}

func TestTsharkDecodesEveryKindOfMessage(t *testing.T) {
	tshark := lab.NeedProgram(t, "tshark", "tshark")
	t.Parallel()
	// In this link type, each frame begins with the name of its decoder.
	const upperPDU, header = 252, "\x00\x0c\x00\x04m3ua\x00\x00\x00\x00"
	var file bytes.Buffer
	pcap, messages := pcapgo.NewWriter(&file), everyKind(t)
	wantError(t, pcap.WriteFileHeader(1<<16, upperPDU), nil)
	for _, m := range messages {
		frame := append([]byte(header), m...)
		wantError(t, pcap.WritePacket(gopacket.CaptureInfo{Length: len(frame), CaptureLength: len(frame)}, frame), nil)
	}
	cmd := exec.Command(tshark, "-n", "-r", "-", "-T", "fields", "-e", "m3ua.message_class", "-e", "m3ua.message_type",
		"-e", "_ws.malformed", "-e", "_ws.expert.message", "-e", "m3ua.parameter_value", "-e", "_ws.col.Info")
	cmd.Stdin = &file
	out, err := cmd.Output()
	wantError(t, err, nil)
	lines, kinds := strings.Split(strings.TrimSuffix(string(out), "\n"), "\n"), map[wire.Kind]bool{}
	if len(lines) != len(messages) {
		t.Fatalf("%d messages became:\n%s", len(messages), out)
	}
	for i, m := range messages {
		// The field parameter_value is for parameters that tshark does not know.
		if want := fmt.Sprintf("%d\t%d\t\t\t\t", m[2], m[3]); !strings.HasPrefix(lines[i], want) {
			t.Errorf("tshark reads %x as %q", m, lines[i])
		}
		kinds[wire.KindOf(m)] = true
	}
	for k := range wire.Unknown {
		if k.String() != "unknown" && !kinds[k] {
			t.Errorf("no %v was sent", k)
		}
	}
}
