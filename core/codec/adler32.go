package codec

// SignAdler32 writes the checksum of RFC 2960 §6.8 into a packet. It leaves alone
// what is too short to be one.
func SignAdler32(p []byte) {
	if len(p) >= HeaderLen {
		be.PutUint32(p[checksumAt:], adler32(p))
	}
}

// VerifyAdler32 reports whether p has a common header with the checksum of
// RFC 2960 §6.8. It does not write to p.
func VerifyAdler32(p []byte) bool {
	return len(p) >= HeaderLen && be.Uint32(p[checksumAt:]) == adler32(p)
}

// adler32 sums a packet as if its checksum field were zero, which hash/adler32
// can do only through a state on the heap.
func adler32(p []byte) uint32 {
	const (
		base = 65521
		run  = 1 << 20 // few enough bytes that the sums cannot overflow
	)
	s1, s2 := uint64(1), uint64(0)
	for _, b := range p[:checksumAt] {
		s1 += uint64(b)
		s2 += s1
	}
	s2 += (HeaderLen - checksumAt) * s1
	for p = p[HeaderLen:]; len(p) > 0; p = p[min(len(p), run):] {
		for _, b := range p[:min(len(p), run)] {
			s1 += uint64(b)
			s2 += s1
		}
		s1, s2 = s1%base, s2%base
	}
	return uint32(s2%base<<16 | s1)
}
