// Command pion is the benchmark's pion/sctp contestant: an echo server, or with
// -peer a generator that does the work of package load. It is a module of its
// own so that the gateway does not depend on pion.
package main

import (
	"bytes"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/pion/logging"
	"github.com/pion/sctp"
)

const (
	buffer = 16 << 20
	// period is the number of different messages.
	period   = 8191
	patience = 20 * time.Second
)

var (
	local, remote netip.AddrPort

	serve      = flag.Bool("serve", false, "echo, rather than generate")
	size       = flag.Int("size", 120, "message size in bytes")
	window     = flag.Int("window", 1, "messages in flight")
	warmup     = flag.Duration("warmup", 0, "time before the measurement")
	duration   = flag.Duration("duration", time.Second, "time to measure")
	interleave = flag.Bool("interleave", false, "use I-DATA chunks")
)

func main() {
	flag.TextVar(&local, "local", local, "our UDP address")
	flag.TextVar(&remote, "remote", remote, "the far end's UDP address")
	flag.Parse()
	// Pion allocates for each chunk, so it gains from rare collections.
	debug.SetGCPercent(400)
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	conn, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(local), net.UDPAddrFromAddrPort(remote))
	if err != nil {
		return err
	}
	if err := errors.Join(conn.SetReadBuffer(buffer), conn.SetWriteBuffer(buffer)); err != nil {
		return err
	}
	config := sctp.Config{
		NetConn: conn, MTU: 1500 - 20 - 8, MaxReceiveBufferSize: buffer,
		LoggerFactory: &logging.DefaultLoggerFactory{DefaultLogLevel: logging.LogLevelDisabled},
	}
	if *serve {
		fmt.Println("ready")
		a, err := sctp.ServerWithOptions(config, sctp.WithEnableInterleaving(*interleave))
		if err != nil {
			return err
		}
		return echo(a)
	}
	a, err := sctp.ClientWithOptions(config, sctp.WithEnableInterleaving(*interleave))
	if err != nil {
		return err
	}
	return generate(a)
}

func echo(a *sctp.Association) error {
	s, err := a.AcceptStream()
	for buf := make([]byte, 1<<16); err == nil; {
		var n int
		if n, err = s.Read(buf); err == nil {
			_, err = s.WriteSCTP(buf[:n], sctp.PayloadTypeWebRTCBinary)
		}
	}
	return err
}

func generate(a *sctp.Association) error {
	s, err := a.OpenStream(0, sctp.PayloadTypeWebRTCBinary)
	if err != nil {
		return err
	}
	pattern, buf := make([]byte, period+*size), make([]byte, *size+1)
	_, _ = rand.Read(pattern) // it does not fail
	message := func(n int) []byte { return pattern[n%period:][:*size] }

	start := time.Now().Add(*warmup)
	end := start.Add(*duration)
	if err := s.SetReadDeadline(end.Add(patience)); err != nil {
		return err
	}
	var sent, received, measured int
	for now := time.Now(); now.Before(end) || received < sent; received++ {
		for ; now.Before(end) && sent-received < *window; sent++ {
			if _, err := s.Write(message(sent)); err != nil {
				return err
			}
		}
		n, err := s.Read(buf)
		if err != nil {
			return fmt.Errorf("%d messages were lost: %w", sent-received, err)
		}
		if !bytes.Equal(buf[:n], message(received)) {
			return fmt.Errorf("echo %d is damaged or out of order", received)
		}
		if now = time.Now(); now.After(start) && now.Before(end) {
			measured++
		}
	}
	fmt.Printf(`{"messages":%d,"seconds":%f}`+"\n", measured, duration.Seconds())
	return nil
}
