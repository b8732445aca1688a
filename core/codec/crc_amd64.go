package codec

import (
	"hash/crc32"

	"golang.org/x/sys/cpu"
)

func detectCRC() crcMethod {
	switch x := &cpu.X86; {
	case !x.HasSSE42 || !x.HasPCLMULQDQ:
		return crcPortable
	case x.HasAVX512BW && x.HasAVX512VL && x.HasAVX512VPCLMULQDQ:
		return crcFold
	}
	return crcLanes
}

func crcBatch(m crcMethod, packets [][]byte, ok []bool) {
	switch {
	case m == crcFold:
		foldBatch(packets, ok, &foldKeys)
	case m == crcPortable:
		plainBatch(packets, ok)
	case len(packets) == 1 && len(packets[0]) >= HeaderLen:
		p := packets[0]
		if crc := loneCRC(p, &foldKeys); ok == nil {
			le.PutUint32(p[checksumAt:], crc)
		} else {
			ok[0] = le.Uint32(p[checksumAt:]) == crc
		}
	default:
		lanesBatch(packets, ok)
	}
}

// loneCRC is for a packet that has no others to share the lanes with.
//
//go:noescape
func loneCRC(p []byte, keys *foldTable) uint32

//go:noescape
func lanesBatch(packets [][]byte, ok []bool)

//go:noescape
func foldBatch(packets [][]byte, ok []bool, keys *foldTable)

// foldFrom is where foldBatch starts to multiply. The CRC instruction, which would
// stand idle, takes the headers: for a plain SACK, everything.
const foldFrom = HeaderLen + DataHeaderLen //nolint:unused // the assembly reads it

// foldTable holds the multipliers: powers of x modulo the CRC
// polynomial, bit-reflected.
//
// A CRC is linear, so a word with d bytes after it adds word·x^(8d+32) to it. The
// product of two reflected numbers comes out one bit low, which each exponent
// here allows for.
type foldTable struct {
	// finish[n%8][31-n/8+i] multiplies word i of the last n bytes, n < 256. The
	// word that holds the end is padded with zeros, so its d is negative.
	finish [8][64]uint64
	// advance moves the two words of a 16-byte lane 128 bytes on.
	advance [2]uint64
	// rows[n] is where the multipliers for the last n bytes start in finish, in words.
	rows [256]uint16
	// masks[n] selects the first n bytes of a block, or all of it.
	masks [128]uint64
}

var foldKeys = func() (t foldTable) {
	const (
		one    = 1 << 31
		lowest = 8*-8 + 31
	)
	power := uint32(one)
	for range -lowest { // divide by x
		power = power<<1 ^ power>>31*(crc32.Castagnoli<<1&0xffffffff|1)
	}
	var powers [8*256 + 64]uint64 // powers[i] is x^(lowest+i)
	for i := range powers {
		powers[i] = uint64(power)
		power = power>>1 ^ power&1*crc32.Castagnoli
	}
	for n := range 256 {
		t.finish[n%8][31-n/8] = powers[8*(n-8)+31-lowest]
		t.rows[n] = uint16(n%8*len(t.finish[0]) + 31 - n/8)
	}
	t.advance = [2]uint64{powers[8*128+31-lowest], powers[8*120+31-lowest]}
	for n := range t.masks {
		t.masks[n] = 1<<n - 1
	}
	return t
}()
