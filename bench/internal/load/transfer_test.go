package load

import (
	"encoding/hex"
	"testing"
)

func TestTransferLayout(t *testing.T) {
	m, want := newTransfer([]byte("abcde")), label{opc: 0x0102, dpc: 0x0304, service: 5, sls: 9}
	m.address(7, want)
	const wire = "0100010100000028" + "0006000800000007" + "02100015" + "00000102" + "00000304" + "05000009" + "6162636465000000"
	if got := hex.EncodeToString(m); got != wire {
		t.Fatalf("got %s", got)
	}
	kind, parameters := split(m)
	if got, payload := readLabel(parameter(parameters, tagProtocol)); kind != kindData || got != want || string(payload) != "abcde" {
		t.Errorf("read kind %#x, %+v, %q", kind, got, payload)
	}
}

func TestDamagedMessagesHaveNoProtocolData(t *testing.T) {
	for name, text := range map[string]string{
		"short header":    "01000101000000",
		"other version":   "0200010100000010" + "0210000801020304",
		"wrong length":    "0100010100000018" + "0210000801020304",
		"empty parameter": "0100010100000014" + "00060000" + "0210000801020304",
		"long parameter":  "0100010100000010" + "0210000901020304",
		"unpadded other":  "010001010000000d" + "0004000561",
	} {
		m, err := hex.DecodeString(text)
		if _, parameters := split(m); err != nil || parameter(parameters, tagProtocol) != nil {
			t.Errorf("%s: accepted, or %v", name, err)
		}
	}
}
