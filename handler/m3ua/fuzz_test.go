package m3ua_test

import (
	"slices"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/m3ua/internal/wire"
)

// FuzzSession sends two messages from an active peer in each role. Whatever they
// are, the answers are sound, the association lives and the accounts balance.
func FuzzSession(f *testing.F) {
	samples := [][]byte{
		transfer(about(wire.DATA, 2), isup(2, 1, 0, "x")), withID(3), wire.New(wire.ASPDown), withMode(m3ua.Broadcast),
		about(wire.ASPInactive, 2), register(key(9)), about(wire.DeregReq, 3), ssnm(wire.DAUD, 24<<24), ssnm(wire.DUNA, 4<<24|48),
		ssnm(wire.SCON, 2).Words(wire.TagConcerned, 1), ssnm(wire.DUPU, 50).Words(wire.TagUserCause, 5), ntfy(wire.AlternateASP),
		wire.New(wire.RegRsp).Result(wire.Result{ID: 2}), about(wire.ERR, 2).Words(wire.TagError, 0x19), wire.New(wire.ASPDownAck),
	}
	for i, sample := range samples {
		f.Add(uint8(i), sample, samples[(i+7)%len(samples)])
	}
	f.Fuzz(func(t *testing.T, role uint8, first, second []byte) {
		c := ipsp(m3ua.Role(role) % (m3ua.RoleIPSPDouble + 1))
		c.DynamicKeys, c.Routes = true, []m3ua.Route{{DPC: "0-6-*", Via: "far"}}
		r := newRig(t, c)
		msc, p := r.active("msc", 1), r.dial("far")
		for _, k := range []wire.Kind{wire.ASPUpAck, wire.ASPUp, wire.ASPActiveAck, wire.ASPActive} {
			p.send(wire.New(k))
		}
		for _, m := range [][]byte{first, second} {
			if len(m) > 0 && len(m) < 1<<16 {
				p.send(m)
			}
			msc.data(2, 0, "x")
			msc.data(50, 0, "x")
		}
		r.net.Advance(4 * time.Second)
		hush(msc)
		p.wantUp(true)
		p.send(wire.New(wire.BEAT))
		if !slices.ContainsFunc(p.Take(), func(m handler.Message) bool { return wire.KindOf(m.Data) == wire.BEATAck }) {
			t.Error("BEAT is no longer answered")
		}
	})
}
