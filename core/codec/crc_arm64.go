package codec

import "golang.org/x/sys/cpu"

func detectCRC() crcMethod {
	if cpu.ARM64.HasCRC32 {
		return crcLanes
	}
	return crcPortable
}

func crcBatch(m crcMethod, packets [][]byte, ok []bool) {
	if m == crcLanes {
		lanesBatch(packets, ok)
	} else {
		plainBatch(packets, ok)
	}
}

//go:noescape
func lanesBatch(packets [][]byte, ok []bool)
