package codec_test

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/linkset-gw/linkset/core/codec"
)

func readCapture(t *testing.T, path string) (packets [][]byte) {
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	r, err := pcapgo.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	for {
		frame, _, err := r.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return packets
		} else if err != nil {
			t.Fatal(err)
		}
		ip, ok := gopacket.NewPacket(frame, r.LinkType(), gopacket.Lazy).NetworkLayer().(*layers.IPv4)
		if ok && ip.Protocol == layers.IPProtocolSCTP {
			packets = append(packets, ip.Payload)
		}
	}
}

// Public captures of other stacks, with the chunks that tshark counts in them.
func TestCaptures(t *testing.T) {
	// No package installs them, so they are required only once they are named.
	dir := os.Getenv("LINKSET_CAPTURES")
	if dir == "" {
		dir = "../../../shared/captures"
		if _, err := os.Stat(dir); err != nil {
			t.Skipf("needs the public captures (set LINKSET_CAPTURES to their directory): %v", err)
		}
	}
	type counts = map[codec.ChunkType]int
	for name, want := range map[string]struct {
		packets int
		adler   bool
		chunks  counts
	}{
		"sctp.cap":                {4, true, counts{0: 1, 3: 1, 4: 1, 5: 1}},
		"isup.cap":                {6, true, counts{0: 6}},
		"sctp-test.cap":           {74, false, counts{0: 120, 1: 1, 2: 1, 3: 49, 10: 1, 11: 1}},
		"sctp-www.cap":            {84, false, counts{0: 35, 1: 5, 2: 2, 3: 32, 7: 2, 8: 2, 10: 2, 11: 2, 14: 2}},
		"sctp-addip.cap":          {38, false, counts{0: 15, 1: 1, 2: 1, 3: 10, 7: 2, 8: 1, 10: 1, 11: 1, 14: 1, 128: 3, 193: 3}},
		"sctp_init_collision.cap": {34, false, counts{0: 2, 1: 10, 2: 2, 3: 2, 6: 8, 7: 2, 8: 2, 10: 2, 11: 2, 14: 2}},
		"tcpdump-forces2.pcap":    {75, false, counts{0: 17, 1: 6, 2: 6, 3: 17, 4: 4, 5: 4, 7: 3, 8: 3, 10: 6, 11: 6, 14: 3}},
	} {
		t.Run(name, func(t *testing.T) {
			packets := readCapture(t, filepath.Join(dir, name))
			crc, chunks := make([]bool, len(packets)), counts{}
			codec.Verify(packets, crc)
			for i, raw := range packets {
				if adler := codec.VerifyAdler32(raw); adler != want.adler || crc[i] == want.adler {
					t.Errorf("packet %d: Adler-32 %t, CRC32c %t", i, adler, crc[i])
				}
				again := bytes.Clone(raw)
				clear(again[8:codec.HeaderLen])
				if want.adler {
					codec.SignAdler32(again)
				} else {
					codec.Sign([][]byte{again})
				}
				if !bytes.Equal(again, raw) {
					t.Errorf("packet %d: signed %x, captured %x", i, again[8:12], raw[8:12])
				}
				all := codec.Packet(raw).Chunks()
				if text := describe(all); strings.Contains(text, "bad length") || strings.Contains(text, " short") {
					t.Errorf("packet %d: %s", i, text)
				}
				for c, rest := all.Next(); c != nil; c, rest = rest.Next() {
					chunks[c.Type()]++
				}
			}
			if len(packets) != want.packets || !maps.Equal(chunks, want.chunks) {
				t.Errorf("%d packets with chunks %v, want %d with %v", len(packets), chunks, want.packets, want.chunks)
			}
		})
	}
}
