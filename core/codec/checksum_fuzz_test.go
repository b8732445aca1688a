package codec

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

// FuzzCRCBatch cuts data into packets of the given lengths, and holds every method
// to hash/crc32. Neighbours in one buffer also show a write outside a packet.
func FuzzCRCBatch(f *testing.F) {
	f.Add(noise(600), []byte{0, 12, 0, 11, 0, 148, 0, 0, 1, 33, 0, 65})
	f.Add(noise(64), []byte{0, 13, 0, 51})
	f.Fuzz(func(t *testing.T, data, lengths []byte) {
		eachMethod(t, func(t *testing.T) {
			var packets [][]byte
			for rest, cuts := bytes.Clone(data), lengths; len(cuts) >= 2; cuts = cuts[2:] {
				n := min(int(be.Uint16(cuts)), len(rest))
				packets, rest = append(packets, rest[:n]), rest[n:]
			}
			checkBatch(t, rand.New(rand.NewPCG(1, uint64(len(data)))), packets)
		})
	})
}
