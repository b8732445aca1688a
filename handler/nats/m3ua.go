package nats

import (
	"errors"
	"fmt"
	"strings"

	natsgo "github.com/nats-io/nats.go"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
)

// m3uaToken stands where other subjects have a port or an association.
const m3uaToken = "m3ua"

// ServeAS attaches the workers to the local application servers that
// [Config.AS] names. They are active while NATS is connected. Call it once,
// before the gateway starts, and give the gateway both handlers.
func (h *Handler) ServeAS(gateway *m3ua.Handler) error {
	if h.host != nil || len(h.servers) > 0 {
		return errors.New("nats: call ServeAS once, before the gateway starts")
	}
	for i, name := range h.cfg.AS {
		as := &applicationServer{name: name}
		as.h, as.to = h, as
		var err error
		if as.endpoint, err = gateway.Attach(name, as); err != nil {
			for _, attached := range h.servers {
				attached.endpoint.Close()
			}
			clear(h.servers)
			return &keyError{fmt.Sprint("as.", i), err.Error()}
		}
		h.servers[name] = as
	}
	return nil
}

// applicationServer is the workers as a member of a local AS.
type applicationServer struct {
	downlink
	name     string
	endpoint *m3ua.Endpoint
}

// m3uaEvent is the body of an MTP indication.
type m3uaEvent struct {
	Event      string `json:"event"`
	Gateway    string `json:"gateway"`
	AS         string `json:"as"`
	DPC        uint32 `json:"dpc"`
	Mask       uint8  `json:"mask"`
	Restricted bool   `json:"restricted,omitempty"`
	Level      uint8  `json:"level,omitempty"`
	User       uint8  `json:"user,omitempty"`
	Cause      uint16 `json:"cause,omitempty"`
}

// pack fits a transfer into a message, so that the queues know one type.
func pack(t m3ua.Transfer) handler.Message {
	return handler.Message{
		Data: t.Data, Context: uint64(t.OPC)<<32 | uint64(t.DPC),
		PPID: uint32(t.SI)<<24 | uint32(t.NI)<<16 | uint32(t.Priority)<<8 | uint32(t.SLS),
	}
}

func unpack(m *handler.Message) m3ua.Transfer {
	return m3ua.Transfer{
		Data: m.Data, OPC: m3ua.PointCode(m.Context >> 32), DPC: m3ua.PointCode(m.Context),
		SI: m3ua.Service(m.PPID >> 24), NI: uint8(m.PPID >> 16), Priority: uint8(m.PPID >> 8), SLS: uint8(m.PPID),
	}
}

func (as *applicationServer) Send(m *handler.Message) error { return as.endpoint.Send(nil, unpack(m)) }

func (as *applicationServer) Resume() { as.endpoint.Resume() }

func (as *applicationServer) Transfer(_ handler.Context, t m3ua.Transfer) handler.Verdict {
	m := pack(t)
	return as.take(as, &m)
}

func (as *applicationServer) Event(e m3ua.Event) {
	// Whatever changed, the first message of the backlog may fare differently.
	as.flush()
	if e.Kind != m3ua.Writable {
		kind := asToken(e.Kind.String())
		announce(as.h, as.subject("event")+kind, m3uaEvent{
			Event: kind, Gateway: as.h.cfg.Gateway, AS: as.name, DPC: uint32(e.DPC), Mask: e.Mask,
			Restricted: e.Restricted, Level: e.Level, User: uint8(e.User), Cause: e.Cause,
		})
	}
}

func (as *applicationServer) subject(kind string) string {
	return "linkset." + kind + "." + as.h.cfg.Gateway + "." + m3uaToken + "." + as.name + "."
}

func (as *applicationServer) envelope(m *handler.Message) *natsgo.Msg {
	t := unpack(m)
	f := []string{decimal(t.DPC), decimal(t.OPC), decimal(t.SI), decimal(t.NI), decimal(t.Priority), decimal(t.SLS)}
	return &natsgo.Msg{
		Subject: as.subject("rx") + f[5],
		Reply:   as.subject("tx") + strings.Join(f, "."), // a reply swaps the point codes
		Header: natsgo.Header{
			"Linkset-DPC": f[0:1], "Linkset-OPC": f[1:2], "Linkset-SI": f[2:3],
			"Linkset-NI": f[3:4], "Linkset-Priority": f[4:5], "Linkset-SLS": f[5:6],
		},
	}
}

// routeTransfer takes an address of the form AS.OPC.DPC.SI.NI.PRIORITY.SLS.
func (h *Handler) routeTransfer(address string, data []byte) outcome {
	name, label, _ := strings.Cut(address, ".")
	var n [6]uint32
	as := h.servers[name]
	if as == nil || len(data) == 0 || !parseNumbers(label, n[:]) || n[2]|n[3]|n[4]|n[5] > 0xff {
		return dropInvalid
	}
	m := pack(m3ua.Transfer{
		Data: data, OPC: m3ua.PointCode(n[0]), DPC: m3ua.PointCode(n[1]),
		SI: m3ua.Service(n[2]), NI: uint8(n[3]), Priority: uint8(n[4]), SLS: uint8(n[5]),
	})
	return as.send(&m)
}
