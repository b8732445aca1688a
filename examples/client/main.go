// Client sends each line of its input to an SCTP server as one message, and
// prints the replies. It shows the blocking interface, and by default speaks SCTP
// over UDP on loopback, which needs no privileges:
//
//	gateway --io udp --listen 7=echo &
//	echo hello | client 127.0.0.1:7
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"os/signal"
	"time"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/sctpnet"
)

const maxLine = 1 << 20

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	context.AfterFunc(ctx, stop) // a second interrupt ends the program at once
	err := run(ctx, os.Args[1:], os.Stdin, os.Stdout)
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "client:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, in io.Reader, out io.Writer) error {
	fs := flag.NewFlagSet("client [flags] ADDR:PORT", flag.ContinueOnError)
	backend := fs.String("io", "udp", "back end: udp, or with privileges raw, afxdp or auto")
	iface := fs.String("iface", "", "network interface (default loopback, on udp)")
	udpPort := fs.Uint("udp-port", 9899, "the server's encapsulation port")
	stream := fs.Uint("stream", 0, "stream to send on")
	ppid := fs.Uint64("ppid", 0, "payload protocol identifier")
	timeout := fs.Duration("timeout", 5*time.Second, "longest wait for the server, at each step")
	if err := fs.Parse(args); err != nil {
		return err
	}
	if fs.NArg() != 1 {
		return errors.New("give one server, such as 127.0.0.1:7, after the flags")
	}
	if *udpPort > math.MaxUint16 || *stream > math.MaxUint16 || *ppid > math.MaxUint32 {
		return errors.New("-udp-port and -stream go up to 65535, and -ppid to 4294967295")
	}
	server, err := sctpnet.ParseAddr(fs.Arg(0))
	if err != nil {
		return err
	}
	cfg := linkset.Config{IO: linkset.IO(*backend), Shards: 1, ShutdownTimeout: *timeout}
	if cfg.IO == linkset.UDP {
		cfg.UDPPort, server.UDPPort = linkset.AnyUDPPort, uint16(*udpPort)
	}
	if *iface != "" {
		cfg.Interfaces = []string{*iface}
	}

	endpoint, err := sctpnet.Open(cfg)
	if err != nil {
		return err
	}
	defer endpoint.Close() // which shuts the connection down gracefully
	dialing, cancel := context.WithTimeout(ctx, *timeout)
	defer cancel()
	conn, err := endpoint.Dial(dialing, server)
	if err != nil {
		return err
	}

	lines := bufio.NewScanner(in)
	lines.Buffer(nil, maxLine)
	for lines.Scan() {
		if len(lines.Bytes()) == 0 {
			continue // SCTP has no empty message
		}
		reply, err := ask(ctx, conn, handler.Message{Data: lines.Bytes(), Stream: uint16(*stream), PPID: uint32(*ppid)}, *timeout)
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(out, "stream %d ppid %d %q\n", reply.Stream, reply.PPID, reply.Data); err != nil {
			return err
		}
	}
	return lines.Err()
}

func ask(ctx context.Context, conn *sctpnet.Conn, request handler.Message, timeout time.Duration) (handler.Message, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := conn.WriteMessage(ctx, request); err != nil {
		return handler.Message{}, err
	}
	reply, err := conn.ReadMessage(ctx)
	if errors.Is(err, io.EOF) {
		err = errors.New("the server shut down without a reply")
	}
	return reply, err
}
