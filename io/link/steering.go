package link

import (
	"crypto/rand"
	"encoding/binary"
)

// MaxShards is the most shards that Steering can tell apart.
const MaxShards = 64

// Steering maps a verification tag to the shard that owns it. The XDP program
// and the socket filters compute the same function as Shard.
type Steering struct {
	// Salt and Multiplier key the hash. Multiplier is odd.
	Salt, Multiplier uint32
	// Buckets holds the shard for each value of the hash.
	Buckets [256]uint8
}

// NewSteering returns a freshly keyed map that spreads tags evenly over a
// number of shards between 1 and MaxShards.
func NewSteering(shards int) Steering {
	var key [8]byte
	_, _ = rand.Read(key[:]) // crypto/rand.Read does not fail
	s := Steering{
		Salt:       binary.LittleEndian.Uint32(key[:]),
		Multiplier: binary.LittleEndian.Uint32(key[4:]) | 1<<31 | 1,
	}
	shards = min(max(shards, 1), MaxShards)
	for i := range s.Buckets {
		s.Buckets[i] = uint8(i % shards)
	}
	return s
}

// Shard returns the owner of a tag, read from the wire as a big-endian number.
func (s *Steering) Shard(tag uint32) int {
	return int(s.Buckets[(tag^s.Salt)*s.Multiplier>>24])
}
