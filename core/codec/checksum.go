package codec

import (
	"encoding/binary"
	"hash/crc32"
)

// checksumAt is the offset of the checksum in the common header.
const checksumAt = 8

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	noChecksum [4]byte
)

// Sign writes the CRC32c of each packet into its checksum field, whatever that
// held (RFC 9260 §6.8). It leaves alone what is too short to be a packet.
func Sign(packets [][]byte) { crcBatch(bestCRC, packets, nil) }

// Verify sets ok[i] to whether packets[i] has a common header with the right
// CRC32c. It does not write to the packets, and needs an ok for each.
func Verify(packets [][]byte, ok []bool) {
	crcBatch(bestCRC, packets, ok[:len(packets):len(ok)])
}

// crcMethod is a way to compute CRC32c. A processor that has one has all lesser
// ones. Each takes a batch and room for its verdicts, or nil to sign, and
// reads the checksum field as zero.
type crcMethod uint8

const (
	// crcPortable is hash/crc32, a packet at a time.
	crcPortable crcMethod = iota
	// crcLanes runs three packets through the CRC instruction side by side, which
	// hides its latency. A lane takes the next packet as soon as its own ends.
	crcLanes
	// crcFold uses carry-less multiplication on 64 bytes at a time.
	crcFold
)

var bestCRC = detectCRC()

func crcPlain(p []byte) uint32 {
	crc := crc32.Update(0, castagnoli, p[:checksumAt])
	crc = crc32.Update(crc, castagnoli, noChecksum[:])
	return crc32.Update(crc, castagnoli, p[HeaderLen:])
}

func plainBatch(packets [][]byte, ok []bool) {
	for i, p := range packets {
		switch {
		case ok != nil:
			ok[i] = len(p) >= HeaderLen && le.Uint32(p[checksumAt:]) == crcPlain(p)
		case len(p) >= HeaderLen:
			le.PutUint32(p[checksumAt:], crcPlain(p))
		}
	}
}
