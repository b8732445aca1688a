package codec

import (
	"bytes"
	"fmt"
	stdadler "hash/adler32"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"
)

var methodNames = [...]string{crcPortable: "portable", crcLanes: "lanes", crcFold: "fold"}

// eachMethod runs f with Sign and Verify set to each method that this processor has.
func eachMethod[T interface{ Run(string, func(T)) bool }](t T, f func(T)) {
	best := bestCRC
	defer func() { bestCRC = best }()
	for m := range best + 1 {
		bestCRC = m
		t.Run(methodNames[m], f)
	}
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// signed returns a copy of p with the checksum that hash/crc32 gives it.
func signed(p []byte) []byte {
	p = bytes.Clone(p)
	if len(p) >= HeaderLen {
		clear(p[8:12])
		le.PutUint32(p[8:], crc32.Checksum(p, castagnoli))
	}
	return p
}

// checkBatch signs and verifies packets, then damages some and verifies again.
func checkBatch(t *testing.T, r *rand.Rand, packets [][]byte) {
	t.Helper()
	want, valid := make([][]byte, len(packets)), make([]bool, len(packets)+1)
	for i, p := range packets {
		want[i], valid[i] = signed(p), len(p) >= HeaderLen
	}
	Sign(packets)
	for range 2 {
		ok := make([]bool, len(valid))
		for i := range packets {
			ok[i] = !valid[i]
		}
		Verify(packets, ok)
		if !slices.Equal(ok, valid) {
			t.Fatalf("verdicts %v, want %v", ok, valid)
		}
		for i, p := range packets {
			if !bytes.Equal(p, want[i]) {
				t.Fatalf("packet %d of %d, %d bytes:\n%x, want\n%x", i, len(packets), len(p), p, want[i])
			}
			if valid[i] && r.IntN(2) == 0 {
				at := r.IntN(len(p))
				p[at] ^= 1 << r.IntN(8)
				want[i][at], valid[i] = p[at], false
			}
		}
	}
}

func TestCRCEveryLengthAndAlignment(t *testing.T) {
	const alignments, stride = 64, 2048 + 64 + 1
	eachMethod(t, func(t *testing.T) {
		r, arena := rand.New(rand.NewPCG(1, 1)), noise(alignments*stride)
		packets := make([][]byte, alignments)
		for n := range 2048 + 1 {
			for i := range packets {
				packets[i] = arena[i*stride:][:n]
			}
			checkBatch(t, r, packets)
			checkBatch(t, r, packets[n%alignments:][:1])
		}
	})
}

func TestCRCUnequalLengths(t *testing.T) {
	eachMethod(t, func(t *testing.T) {
		r, arena := rand.New(rand.NewPCG(2, 2)), noise(1<<20)
		for range 2000 {
			packets, rest := make([][]byte, r.IntN(14)), arena
			for i := range packets {
				n := r.IntN(2 << r.IntN(16))
				packets[i], rest = rest[:n], rest[n:]
			}
			checkBatch(t, r, packets)
		}
	})
}

// A read past either end of a packet would fault here.
func TestCRCStaysInsideThePacket(t *testing.T) {
	page := os.Getpagesize()
	mem, err := unix.Mmap(-1, 0, 3*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(mem) }()
	open := mem[page : 2*page]
	if err := unix.Mprotect(open, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	copy(open, noise(page))
	eachMethod(t, func(t *testing.T) {
		r := rand.New(rand.NewPCG(3, 3))
		for n := range 600 {
			checkBatch(t, r, [][]byte{open[page-n:], nil, open[:600-n]})
			checkBatch(t, r, [][]byte{open[:600-n], open[page-n:]})
		}
	})
}

func TestCRCKnownValue(t *testing.T) {
	eachMethod(t, func(t *testing.T) {
		p := make([]byte, 32) // the CRC32c of 32 zeros is 0x8a9136aa
		Sign([][]byte{p})
		if want := []byte{0xaa, 0x36, 0x91, 0x8a}; !bytes.Equal(p[8:12], want) {
			t.Errorf("checksum %x, want %x", p[8:12], want)
		}
	})
}

func TestCRCUsesTheProcessor(t *testing.T) {
	t.Logf("%s: %s", runtime.GOARCH, methodNames[bestCRC])
	if (cpu.X86.HasSSE42 || cpu.ARM64.HasCRC32) && bestCRC == crcPortable {
		t.Error("the processor has a CRC instruction, but the portable method was chosen")
	}
}

func TestAdler32(t *testing.T) {
	for _, data := range [][]byte{noise(3 << 20), bytes.Repeat([]byte{0xff}, 3<<20)} {
		for _, n := range []int{12, 13, 16, 148, 1400, 5553, 65535, len(data)} {
			p := bytes.Clone(data[:n])
			SignAdler32(p)
			if !VerifyAdler32(p) {
				t.Errorf("%d bytes: own checksum refused", n)
			}
			got := be.Uint32(p[8:])
			clear(p[8:12])
			if want := stdadler.Checksum(p); got != want {
				t.Errorf("%d bytes: checksum %08x, want %08x", n, got, want)
			}
			if VerifyAdler32(p) {
				t.Errorf("%d bytes: zero checksum accepted", n)
			}
		}
	}
	runt := make([]byte, HeaderLen-1)
	if SignAdler32(runt); VerifyAdler32(runt) || slices.Max(runt) != 0 {
		t.Errorf("11 bytes passed for a packet: %x", runt)
	}
}

func TestChecksumsDoNotAllocate(t *testing.T) {
	a, b := noise(148), noise(1400)
	eachMethod(t, func(t *testing.T) {
		if n := testing.AllocsPerRun(10, func() {
			var ok [2]bool
			Sign([][]byte{a, b})
			Sign([][]byte{b})
			Verify([][]byte{a, b}, ok[:])
			SignAdler32(a)
			VerifyAdler32(a)
		}); n != 0 {
			t.Errorf("%v allocations", n)
		}
	})
}

// BenchmarkCRC reports the time per packet, beside hash/crc32 on the same packets.
func BenchmarkCRC(b *testing.B) {
	for _, batch := range []int{1, 16} {
		for _, sizes := range [][]int{{28}, {148}, {1400}, {28, 148, 1400, 64, 300}} {
			if len(sizes) > batch {
				continue
			}
			packets, ok := make([][]byte, batch), make([]bool, batch)
			for i := range packets {
				packets[i] = noise(sizes[i%len(sizes)])
			}
			b.Run(fmt.Sprint(batch, "x", sizes), func(b *testing.B) {
				b.Run("hash-crc32", func(b *testing.B) {
					for n := 0; n < b.N; n += batch {
						for i, p := range packets {
							ok[i] = crc32.Checksum(p, castagnoli) == 0
						}
					}
				})
				eachMethod(b, func(b *testing.B) {
					for n := 0; n < b.N; n += batch {
						Verify(packets, ok)
					}
				})
			})
		}
	}
}
