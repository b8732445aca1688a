//go:build !amd64 && !arm64

package codec

func detectCRC() crcMethod { return crcPortable }

func crcBatch(_ crcMethod, packets [][]byte, ok []bool) { plainBatch(packets, ok) }
