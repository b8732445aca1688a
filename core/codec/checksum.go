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
func Sign(packets [][]byte) {
	for _, p := range packets {
		if len(p) >= HeaderLen {
			le.PutUint32(p[checksumAt:], crcPlain(p))
		}
	}
}

// Verify sets ok[i] to whether packets[i] has a common header with the right
// CRC32c. It does not write to the packets. Give it an ok as long as packets.
func Verify(packets [][]byte, ok []bool) {
	for i, p := range packets {
		ok[i] = len(p) >= HeaderLen && le.Uint32(p[checksumAt:]) == crcPlain(p)
	}
}

func crcPlain(p []byte) uint32 {
	crc := crc32.Update(0, castagnoli, p[:checksumAt])
	crc = crc32.Update(crc, castagnoli, noChecksum[:])
	return crc32.Update(crc, castagnoli, p[HeaderLen:])
}
