// Command exchange is an ASP for tests. It writes a line in a journal for each
// IAM that it receives, before SCTP acknowledges it, so that the journal is exact
// even if the process is killed. From SIGUSR1 until SIGUSR2 it sends numbered IAMs.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/netip"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"github.com/linkset-gw/linkset"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/internal/isup"
)

var (
	gateway = flag.String("gateway", "", "`address` of the gateway")
	own     = flag.Uint("pc", 0, "point code to register")
	far     = flag.Uint("to", 0, "point code to send to")
	burst   = flag.Int("burst", 1, "messages to send at a time")
	path    = flag.String("journal", "", "`file` to append to, which several processes may share")
)

// interval is the time between bursts. A kernel under User-Mode Linux, on a busy
// machine, relays few more messages than this.
const interval = 20 * time.Millisecond

type journal struct{ file *os.File }

func (j journal) Transfer(_ handler.Context, t m3ua.Transfer) handler.Verdict {
	m, err := isup.Parse(t.Data)
	check(err)
	_, err = fmt.Fprintln(j.file, t.SLS, m.Called)
	check(err)
	return handler.Taken
}

func (journal) Event(e m3ua.Event) { fmt.Println(e.Kind) }

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	flag.Parse()
	file, err := os.OpenFile(*path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	check(err)
	asp, err := m3ua.NewASP(m3ua.ASPConfig{
		Gateways: []handler.Dial{{Remote: []netip.Addr{netip.MustParseAddr(*gateway)}, Port: 2905, Reconnect: true}},
		Register: &m3ua.Key{DPC: m3ua.PointCode(*own).Codes()},
	}, journal{file})
	check(err)
	params := handler.SignalingParams()
	params.AssociationMaxRetrans = 200 // the machine may be busy
	g, err := linkset.New(linkset.Config{Interfaces: []string{"eth1"}, IO: linkset.Raw, Shards: 1, Params: &params, Handlers: []handler.Handler{asp}})
	check(err)
	start, stop := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(start, syscall.SIGUSR1)
	signal.Notify(stop, syscall.SIGUSR2)
	go func() {
		<-start
		fmt.Println("sent", send(asp, stop))
	}()
	check(g.Run(context.Background()))
}

func send(asp *m3ua.ASP, stop <-chan os.Signal) (sent int) {
	for ; len(stop) == 0; time.Sleep(interval) {
		for range *burst {
			iam := isup.Message{CIC: uint16(sent % isup.MaxCIC), Type: isup.IAM, Called: strconv.Itoa(sent)}
			err := asp.Send(nil, m3ua.Transfer{
				OPC: m3ua.PointCode(*own), DPC: m3ua.PointCode(*far), SI: m3ua.ISUP, SLS: uint8(sent % 16), Data: iam.Append(nil),
			})
			if errors.Is(err, handler.ErrFull) {
				break
			}
			check(err)
			sent++
		}
	}
	return sent
}
