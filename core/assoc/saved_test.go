package assoc

import (
	"bytes"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"unsafe"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/record"
)

// notSaved gives the reason for each field that a take-over need not carry.
var notSaved = map[string]string{
	"Association.e": "a link", "Association.user": "a link", "Association.nextByTag": "a link",
	"Association.nextReady": "a link", "Association.onePath": "backs paths",
	"wheelEntry.prev": "a link", "wheelEntry.next": "a link", "wheelEntry.slot": "follows from at",
	"sender.memory": "reckoned anew", "receiver.memory": "reckoned anew", "receiver.held": "reckoned anew",
	"queue.tail": "follows from head", "queue.len": "follows from head", "streams.few": "backs next",
	"chunk.next": "the order of a queue", "chunk.class": "reckoned anew",
	"chunk.whole": "covered by TestSavedFragmentsShareTheirMessage",
}

// everyPart returns an association that has one of everything that it can have.
func everyPart() *Association {
	e := New(Config{Endpoint: NewEndpoint(EndpointConfig{Limits: Limits{Associations: 1}})})
	params := SignalingParams()
	params.MaxMTU = 1400
	addr := netip.MustParseAddr("192.0.2.1")
	one := func() *chunk { return e.copyChunk(dataHeader{}, []byte{1}) }
	a := &Association{
		e: e, params: &params, locals: []netip.Addr{addr},
		paths: []path{{remote: addr, local: addr}}, opening: &opening{cookie: []byte{1}},
	}
	a.rx = receiver{
		tsns: tsnTracker{gaps: []codec.Gap{{}}, duplicates: []codec.TSN{0}}, sackFrom: addr, partial: one(),
		fragments: map[codec.TSN]*chunk{0: one()}, waiting: map[streamSeq]*chunk{{}: one()},
	}
	a.rx.streams.next, a.tx.streams.next = []codec.SSN{1}, []codec.SSN{1}
	a.rx.ready.push(one())
	a.tx.unsent.push(one())
	a.tx.sent.push(one())
	return a
}

// leaves calls visit with each plain value that is part of v, by its path.
func leaves(t *testing.T, v reflect.Value, at string, visit func(string, reflect.Value)) {
	switch {
	case v.Type() == reflect.TypeFor[netip.Addr]() || v.CanInt() || v.CanUint() || v.Kind() == reflect.Bool:
		visit(at, v)
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			if f := v.Field(i); notSaved[v.Type().Name()+"."+v.Type().Field(i).Name] == "" {
				leaves(t, reflect.NewAt(f.Type(), unsafe.Pointer(f.UnsafeAddr())).Elem(), at+"."+v.Type().Field(i).Name, visit)
			}
		}
	case v.Kind() == reflect.Pointer && !v.IsNil():
		leaves(t, v.Elem(), at, visit)
	case (v.Kind() == reflect.Slice || v.Kind() == reflect.Array) && v.Len() > 0:
		leaves(t, v.Index(0), at, visit)
	case v.Kind() == reflect.Map && v.Len() > 0:
		leaves(t, v.MapIndex(v.MapKeys()[0]), at, visit)
	default:
		t.Fatalf("%s is empty or is not plain data: save it and add it to everyPart, or give a reason in notSaved", at)
	}
}

func passThrough(t *testing.T, a *Association) *Association {
	t.Helper()
	w := &saver{Coder: record.Writer(nil), e: a.e}
	w.association(a)
	b := &Association{e: a.e}
	r := &saver{Coder: record.Reader(w.Written()), e: a.e}
	if r.association(b); r.End() != nil {
		t.Fatal(r.Err())
	}
	return b
}

func TestEveryFieldIsSaved(t *testing.T) {
	a, count := everyPart(), 0
	leaves(t, reflect.ValueOf(a), "Association", func(changed string, v reflect.Value) {
		switch count++; {
		case v.CanInt():
			v.SetInt(v.Int() + 1)
		case v.CanUint():
			v.SetUint(v.Uint() + 1)
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		default:
			v.Set(reflect.ValueOf(netip.MustParseAddr("2001:db8::1")))
		}
		leaves(t, reflect.ValueOf(passThrough(t, a)), "Association", func(at string, got reflect.Value) {
			if at == changed && !got.Equal(v) {
				t.Errorf("%s is not saved: add it to the saver and raise savedVersion, or give a reason in notSaved", at)
			}
		})
	})
	if count < 150 {
		t.Errorf("the walk found only %d fields", count)
	}
}

func TestEveryPartOfTheEngineIsAccountedFor(t *testing.T) {
	saved := []string{"now", "table", "outbox", "cookies", "serial", "retired"}
	rebuilt := []string{"pool", "wheel", "ready", "reroute", "byTag", "slots", "free"}
	configured := []string{"endpoint", "shard", "upper", "routes", "overhead", "maxMTU", "rand", "firstTSN", "softMemory", "hardMemory"}
	fleeting := []string{"counters", "replies", "placer", "strays", "draft", "message", "event", "datagram", "packet", "acks", "peer", "cookie"}
	known := slices.Concat(saved, rebuilt, configured, fleeting)
	for _, typ := range []reflect.Type{reflect.TypeFor[Engine](), reflect.TypeFor[table]()} {
		for f := range typ.Fields() {
			if !slices.Contains(known, f.Name) {
				t.Errorf("%s.%s is new: decide whether a take-over must carry it, and list it here", typ.Name(), f.Name)
			}
		}
	}
}

func TestSavedFragmentsShareTheirMessage(t *testing.T) {
	a := everyPart()
	a.tx = sender{}
	a.enqueue(&Message{Data: []byte("all of it sent")})
	a.enqueue(&Message{Data: []byte("half of it sent")})
	for _, n := range []int{4, 10, 5, 3} {
		a.takeChunk(n)
	}
	b := passThrough(t, a)
	var pieces [][]byte
	var wholes []*chunk
	for c := b.tx.sent.head; c != nil; c = c.next {
		pieces, wholes = append(pieces, c.data), append(wholes, c.whole)
	}
	if got := bytes.Join(pieces, []byte("|")); string(got) != "all |of it sent|half |of " {
		t.Fatalf("fragments are %q", got)
	}
	if wholes[0] != wholes[1] || wholes[1] == wholes[2] || wholes[2] != wholes[3] || wholes[3] != b.tx.unsent.head {
		t.Errorf("fragments belong to %p", wholes)
	}
	if b.tx.memory != a.tx.memory || b.tx.cut != 8 {
		t.Errorf("memory %d and cut %d, want %d and 8", b.tx.memory, b.tx.cut, a.tx.memory)
	}
}
