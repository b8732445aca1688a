package suite

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/link"
)

// pin keeps the calling goroutine on a processor, for good.
func pin(cpu int) {
	runtime.LockOSThread()
	var set unix.CPUSet
	set.Set(cpu)
	_ = unix.SchedSetaffinity(0, &set) // the figure is then only noisier
}

// BenchmarkReflect passes packets round between two links that do nothing else.
func BenchmarkReflect(b *testing.B) {
	for _, k := range allKinds {
		for _, load := range []struct{ size, window int }{{148, 512}, {1400, 512}, {148, 1}} {
			b.Run(fmt.Sprintf("%s/%dB/%d", k, load.size, load.window), func(b *testing.B) {
				a, z := joinedBeds(b, k, lab.Wire{})
				data := packet(ourPort, ourPort, 1, load.size)
				for range load.window {
					a.send(0, link.Packet{Data: data, Local: ours4, Remote: theirs4})
				}
				var done atomic.Bool
				var ends sync.WaitGroup
				b.ResetTimer()
				for cpu, port := range []link.Port{a.Ports()[0], z.Ports()[0]} {
					ends.Go(func() {
						pin(cpu)
						for batch, n := make([]link.Packet, link.Batch), 0; !done.Load(); {
							if n += echo(port, batch); n >= b.N {
								done.Store(true)
							}
						}
					})
				}
				ends.Wait()
				b.StopTimer()
				b.ReportMetric(float64(b.N)/b.Elapsed().Seconds()/1e6, "Mpackets/s")
				if a.drops()+z.drops() > 0 {
					b.Errorf("packets were lost: %v %v", a.Counters(), z.Counters())
				}
			})
		}
	}
}
