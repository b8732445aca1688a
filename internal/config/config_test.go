package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/nats"
	"github.com/linkset-gw/linkset/internal/node"
	"github.com/linkset-gw/linkset/internal/text"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

// named is a handler that is known by its value.
type named string

func (named) Open(handler.Context, handler.Association) handler.Session { return nil }

type registry struct{}

func (registry) Names() []string      { return []string{"m3ua", "echo", "nats"} }
func (registry) Defaults() []Listener { return []Listener{{Port: 2905, Handler: "m3ua"}} }
func (registry) Get(name Word, _ map[uint32]Word) (handler.Handler, error) {
	return named(name), nil
}

type loaded struct {
	node.Config
	m3ua m3ua.Config
	nats nats.Config
}

// load does what the gateway does with a file before it opens anything.
func load(data string) (l loaded, err error) {
	f, err := Parse("g.yaml", []byte(data), registry{}.Names())
	if err != nil {
		return l, err
	}
	if l.Config, err = f.Resolve(registry{}); err != nil {
		return l, err
	}
	if fault := l.Validate(); fault != nil {
		return l, f.Place(fault)
	}
	if err := yamlfile.Section(f.Source(), "m3ua", &l.m3ua); err != nil {
		return l, err
	}
	if err := l.m3ua.Validate(); err != nil {
		return l, f.Source().Place("m3ua", err)
	}
	return l, yamlfile.Section(f.Source(), "nats", &l.nats)
}

func mustLoad(t *testing.T, data string) loaded {
	t.Helper()
	l, err := load(data)
	if err != nil {
		t.Fatalf("%v in\n%s", err, data)
	}
	return l
}

const head = "version: 1\ninterfaces: eth1\n"

func TestErrorsGiveLineKeyAndCure(t *testing.T) {
	for _, c := range []struct{ body, want string }{
		{"listenerz: []", `g.yaml:3: listenerz: unknown key (did you mean "listeners"?)`},
		{"```", `g.yaml:3: a Markdown fence`},
		{"io: xdp", `g.yaml:3: io: "xdp" is not a back end (did you mean`},
		{"checksum: md5", `g.yaml:3: checksum: "md5" is not a checksum (use crc32c, adler32 or auto)`},
		{"shards: 65", `g.yaml:3: shards: 65 is out of range (use 1 to 64`},
		{"profile: signalling", `g.yaml:3: profile: no profile is called "signalling" (did you mean "signaling"?)`},
		{"sctp:\n  rto-min: 200", `g.yaml:4: sctp.rto-min: the duration 200 has no unit (write 200ms or 200s)`},
		{"sctp:\n  dscp: 1\n  sack-delay: 1s", `g.yaml:5: sctp.sack-delay: 1s is out of range (use 0s to 500ms)`},
		{"profile: signaling\nsctp:\n  rto-min: 2s", `g.yaml:4: sctp.rto-max: the inherited 400ms is out of range (use 2s to 1h0m0s); set it here too`},
		{"sctp: {send-buffer: 2 megs}", `g.yaml:3: sctp.send-buffer: "2 megs" is not a size`},
		{"profiles:\n  far:\n    base: near", `g.yaml:5: profiles.far.base: "near" is not a built-in profile`},
		{"profiles:\n  RFC: {}", `g.yaml:4: profiles.RFC: a profile has this name already`},
		{"limits:\n  associations: -1", `g.yaml:4: limits.associations: -1 is negative`},
		{"allow:\n- 192.0.2.0/24\n- 192.0.2.0/33", `g.yaml:5: allow[1]: "192.0.2.0/33" is not a network`},
		{"dynamic-peers: no\nallow: 192.0.2.0/24", `g.yaml:4: allow: has no effect`},
		{"metrics: 9905", `g.yaml:3: metrics: "9905" is not an address and port`},
		{"log: {level: loud}", `g.yaml:3: log.level: "loud" is not a log level`},
		{"listeners:\n- {port: 7, handler: ecko}", `g.yaml:4: listeners[0].handler: no handler is called "ecko" (did you mean "echo"?)`},
		{"listeners:\n- {port: 7, handler: echo}\n- {port: 07, handler: echo}", `g.yaml:5: listeners[1].port: port 7 has two listeners`},
		{"listeners:\n- port: 70000", `g.yaml:4: listeners[0].port: 70000 is out of range`},
		{"listeners:\n- port: 7", `g.yaml:4: listeners[0].handler: is missing`},
		{"listeners:\n- port: 7\n  ppids:\n    3: m3u", `g.yaml:6: listeners[0].ppids[3]: no handler is called "m3u"`},
		{"peers:\n- name: a", `g.yaml:4: peers[0].addresses: is missing`},
		{"peers:\n- name: a\n  addresses: msc.example", `g.yaml:5: peers[0].addresses[0]: "msc.example" is not an IP address`},
		{"peers:\n- name: a\n  addresses: 192.0.2.1\n  connect: yes", `g.yaml:4: peers[0].port: is missing`},
		{"peers:\n- name: a\n  addresses: 192.0.2.1\n  local-port: 9", `g.yaml:6: peers[0].local-port: nothing listens on port 9`},
		{"peers:\n- {name: a, addresses: 192.0.2.1}\n- {name: b, addresses: 192.0.2.1}", `g.yaml:5: peers[1].addresses[0]: 192.0.2.1 with these ports already belongs to peer "a"`},
		{"peers:\n- {name: a, addresses: 192.0.2.1}\n- {name: a, addresses: 192.0.2.2}", `g.yaml:5: peers[1].name: two peers are called "a"`},
		{"m3ua:\n  as:\n  - name: a\n    local: true\n    dpc: 9-23-3", `g.yaml:7: m3ua.as[0].dpc: `},
		{"m3ua:\n  timers: {ack: 2}", `g.yaml:4: m3ua.timers.ack: the duration 2 has no unit`},
	} {
		if _, err := load(head + c.body); err == nil || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%s\n got %v\nwant %s", c.body, err, c.want)
		}
	}
	for data, want := range map[string]string{
		"interfaces: eth1":     "g.yaml:1: version: is missing",
		"":                     "g.yaml:1: version: is missing",
		"later: 1\nversion: 2": "g.yaml:2: version: this gateway reads version 1, not 2",
	} {
		if _, err := load(data); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q\n got %v\nwant %s", data, err, want)
		}
	}
}

// A parameter that is added to the engine fails here until it has a key.
func TestEveryParameterAtEveryLevel(t *testing.T) {
	base := assoc.RFCParams()
	base.RTOMax, base.MaxMTU = 2*time.Second, 1400
	for field, value := range reflect.ValueOf(base).Fields() {
		mirror, ok := reflect.TypeFor[Params]().FieldByName(field.Name)
		if !ok {
			t.Fatalf("%s has no key", field.Name)
		}
		setting := func(level int64) string {
			n := reflect.ValueOf(value.Int() + level).Convert(field.Type)
			return fmt.Sprintf("{%s: %v}", mirror.Tag.Get("yaml"), n)
		}
		l := mustLoad(t, head+fmt.Sprintf(`sctp: %s
listeners: [{port: 7, handler: echo}, {port: 8, handler: echo, sctp: %s}]
peers:
- {name: own, addresses: 192.0.2.1, sctp: %s}
- {name: heir, addresses: 192.0.2.2, local-port: 8, port: 1, connect: true}`, setting(1), setting(2), setting(3)))
		for i, c := range []struct {
			params *assoc.Params
			level  int64
		}{{l.Params, 1}, {l.Listeners[0].Params, 1}, {l.Listeners[1].Params, 2}, {l.Peers[0].Params, 3}, {l.Peers[1].Params, 2}} {
			want := assoc.RFCParams()
			reflect.ValueOf(&want).Elem().FieldByName(field.Name).SetInt(value.Int() + c.level)
			if *c.params != want {
				t.Errorf("%s, case %d: got %+v, want %+v", field.Name, i, *c.params, want)
			}
		}
	}
}

func TestProfilesAndLimits(t *testing.T) {
	l := mustLoad(t, head+`profile: Signaling
profiles: {Far: {base: SIGNALING, rto-max: 2s, receive-window: 4MiB}}
limits: {associations: 010, memory: 1GiB, stray-replies: 0x10}
listeners: [{port: 7, handler: Echo, profile: rfc}]
peers: [{name: a, addresses: 192.0.2.1, port: 9, connect: on, profile: far}]`)
	far := assoc.SignalingParams()
	far.RTOMax, far.ReceiveWindow = 2*time.Second, 4<<20
	if *l.Params != assoc.SignalingParams() || *l.Listeners[0].Params != assoc.RFCParams() || *l.Peers[0].Params != far {
		t.Errorf("gateway %+v\nlistener %+v\npeer %+v", l.Params, l.Listeners[0].Params, l.Peers[0].Params)
	}
	if want := (assoc.Limits{Associations: 10, Memory: 1 << 30, StrayReplies: 16}); l.Limits != want {
		t.Errorf("limits %+v", l.Limits)
	}
	if l.Peers[0].Handler != named("echo") {
		t.Errorf("the peer has handler %v, not that of the only listener", l.Peers[0].Handler)
	}
}

func TestWhoGetsIn(t *testing.T) {
	if !Defaults().Dynamic() {
		t.Error("with no file, the subnets do not get in")
	}
	for body, only := range map[string]bool{"": true, "allow: []": true, "dynamic-peers: yes": false, "allow: 192.0.2.0/24": false} {
		if got := mustLoad(t, head+body).PeersOnly; got != only {
			t.Errorf("%q: PeersOnly is %v", body, got)
		}
	}
}

func examples(t testing.TB) (files []string) {
	paths, _ := filepath.Glob("../../deploy/examples/*.yaml")
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		files = append(files, string(data))
	}
	if len(files) < 4 {
		t.Fatalf("found %d examples", len(files))
	}
	return files
}

func utf16LE(s string) string {
	var b []byte
	for _, u := range utf16.Encode([]rune("\ufeff" + s)) {
		b = append(b, byte(u), byte(u>>8))
	}
	return string(b)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	shout := strings.NewReplacer(": m3ua", ": M3UA", ": signaling", ": Signaling", ": loadshare", ": LoadShare", "role: asp", "role: ASP",
		"isup", "ISUP", ": true", ": YES", "port: 2905", "port: 02905", "192.0.2.10", "192.000.002.010")
	for i, clean := range examples(t) {
		want, crlf := mustLoad(t, clean), strings.ReplaceAll(clean, "\n", "\r\n")
		for name, data := range map[string]string{
			"BOM": "\ufeff" + clean, "CRLF": crlf, "UTF-16": utf16LE(crlf), "spelling": shout.Replace(clean),
			"no-break spaces": strings.NewReplacer(": ", ":\u00a0", "- ", "-\u00a0").Replace(clean),
		} {
			if got := mustLoad(t, data); !reflect.DeepEqual(got, want) {
				t.Errorf("example %d, %s:\n got %+v\nwant %+v", i, name, got, want)
			}
		}
	}
}

// FuzzLoad holds that any file is either understood or refused with a printable
// line that names the file.
func FuzzLoad(f *testing.F) {
	for _, example := range examples(f) {
		f.Add(example)
	}
	f.Add(utf16LE(head + "nats: {url: 'nats://u:p@h', tls: {ca: x}}"))
	f.Add(head + "sctp: &s {rto-min: 1s}\nlisteners:\n- {port: 7, ppids: {3: m3ua}, sctp: {<<: *s, send-buffer: 1MiB}}")
	f.Fuzz(func(t *testing.T, data string) {
		_, err := load(data)
		if err == nil {
			return
		}
		if !errors.As(err, new(*yamlfile.Error)) || !strings.HasPrefix(err.Error(), "g.yaml") || text.Escape(err.Error()) != err.Error() {
			t.Errorf("the error is %q", err)
		}
	})
}
