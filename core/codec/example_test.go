package codec_test

import (
	"fmt"

	"github.com/linkset-gw/linkset/core/codec"
)

// Build a packet that bundles a SACK and a message, sign it, and read it back.
func Example() {
	var b codec.Builder
	b.Reset(make([]byte, 1480), 2905, 2905, 0x5ca1ab1e)
	b.Sack(41, 65536, nil, nil)
	b.Data(codec.FlagBegin|codec.FlagEnd, 7, 1, 0, 3, []byte("hello"))
	batch := [][]byte{b.Bytes()}
	codec.Sign(batch)

	var intact [1]bool
	codec.Verify(batch, intact[:])
	p, _ := codec.ParsePacket(batch[0])
	fmt.Printf("%d bytes, tag %#x, intact: %t\n", len(p), p.Tag(), intact[0])
	for c, rest := p.Chunks().Next(); c != nil; c, rest = rest.Next() {
		switch c.Type() {
		case codec.TypeSack:
			if s, ok := c.Sack(); ok {
				fmt.Println("SACK up to TSN", s.CumTSNAck())
			}
		case codec.TypeData:
			if d, ok := c.Data(); ok {
				fmt.Printf("DATA %q on stream %d\n", d.Payload(), d.Stream())
			}
		}
	}
	// Output:
	// 52 bytes, tag 0x5ca1ab1e, intact: true
	// SACK up to TSN 41
	// DATA "hello" on stream 1
}
