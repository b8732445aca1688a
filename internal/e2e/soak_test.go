package e2e_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/core/codec"
	"github.com/linkset-gw/linkset/internal/lab"
)

var soakLength = flag.Duration("soak", 0, "run TestSoak for this long (default 1m with LINKSET_FULL=1, else 5s)")

const (
	// soakPace keeps the soak from starving the tests beside it.
	soakPace = time.Second
	// soakVisitors is the number of scripted associations in a round.
	soakVisitors = 100
	// soakQuickPort gives up on a silent peer at once.
	soakQuickPort = 8
	// soakHeapSlack allows for the runtime's own caches. In a minute it comes to
	// less than 50 bytes for each association.
	soakHeapSlack = 256 << 10
)

// soak is a gateway with a lossy wire for usrsctp, and a clean one for scripts.
type soak struct {
	echoGateway
	far    *lab.Host
	config string
	rounds int
}

// soakUsage is what a gateway holds while it has no association.
type soakUsage struct{ Heap, Buffers, Goroutines, Descriptors, Frames, BusyFrames int }

// For a long one: go test ./internal/e2e -run TestSoak -soak 8h -timeout 0 -v
func TestSoak(t *testing.T) {
	t.Parallel()
	length := *soakLength
	if length == 0 {
		if length = 5 * time.Second; lab.Full() {
			length = time.Minute
		}
	}
	near, far := twoWires(t)
	s := &soak{far: far, config: configFlag(t)[1]}
	s.write(false, "")
	s.echoGateway = echoGateway{near.StartGateway("--config", s.config), t}
	loss := far.Lose("eth1", 3)

	// Pools and tables keep the size of their greatest load, so the start is taken after
	// a greater one than any to come.
	s.stretch()
	s.churn(2 * soakPace)
	before := s.settled()
	s.keepProfiles("before")
	s.churn(length)
	var after soakUsage
	if !lab.Eventually(lab.Patience, func() bool {
		after = s.settled()
		return after.Heap <= before.Heap+soakHeapSlack && after.Buffers == 0 && after.Goroutines <= before.Goroutines &&
			after.Descriptors <= before.Descriptors && after.Frames == before.Frames && after.BusyFrames == 0
	}) {
		s.keepProfiles("after")
		t.Errorf("something leaked: run with -artifacts, and compare the profiles in %s with go tool pprof -base", t.ArtifactDir())
	}
	t.Logf("before %+v\nafter  %+v", before, after)

	m := s.Metrics()
	for what, n := range map[string]int{
		"associations": s.sctp("passive_estabs"), "dialed": s.sctp("active_estabs"), "restarts": s.sctp("restarts"),
		"aborted": s.sctp("aborteds"), "packets lost": loss.Dropped(), "retransmissions": s.sctp("retransmitted_chunks"),
		"messages": s.sctp("in_messages"), "relayed": m.Sum("linkset_m3ua_data_sent_total"), "frames": after.Frames,
		"reloads": m.Sum("linkset_config_reloads_total", `"applied"`), "refused reloads": m.Sum("linkset_config_reloads_total", `"refused"`),
	} {
		if t.Logf("%s: %d", what, n); n == 0 {
			t.Errorf("the soak had no %s", what)
		}
	}
	if code := s.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

// write writes the config. The larger one has another port and a peer to dial.
func (s *soak) write(larger bool, more string) {
	listener, peer := "", ""
	if larger {
		listener, peer = ", {port: 9, handler: discard}", dialing(5000, 5001, lab.Peer4)
	}
	text := fmt.Sprintf(`{version: 1, interfaces: [eth1, eth2], io: afxdp, shards: 2, pprof: true, profile: signaling,
		sctp: {association-max-retrans: %d}, m3ua: {dynamic-peers: true}, %s,
		listeners: [{port: %d, handler: echo}, {port: 2905, handler: m3ua},
			{port: %d, handler: echo, sctp: {association-max-retrans: 1}}%s],
		%s%s}`, patientRetrans, anyTestHost, echoPort, soakQuickPort, listener, more, peer)
	if err := os.WriteFile(s.config, []byte(strings.ReplaceAll(text, "\t", " ")), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

// reload returns once the gateway has counted a reload with that result.
func (s *soak) reload(result string) {
	count := func() int { return s.Metrics().Sum("linkset_config_reloads_total", result) }
	before := count()
	s.Signal(syscall.SIGHUP)
	lab.Wait(s.t, "a reload to be "+result, func() bool { return count() > before })
}

// stretch has both shards hold many associations and many buffers of each size.
func (s *soak) stretch() {
	var held []*script
	for i := range 4 * soakVisitors {
		v := newScript(s.t, s.far, secondPeer4, secondGateway4, uint16(1000+i))
		v.connect()
		for n, size := range []int{1, 120, 1000, 1400, 1400, 1400, 1400, 1400} {
			v.send(func(b *codec.Builder) { // behind a gap
				b.Data(codec.FlagBegin|codec.FlagEnd, v.tsn+1+codec.TSN(n), 0, codec.SSN(n+1), opaquePPID, make([]byte, size))
			})
		}
		held = append(held, v)
	}
	for _, v := range held {
		v.abort()
	}
	for range 4 {
		s.far.StartPeer(soakLossy(burst(lab.Gateway4, 60, 3000, 5000))).Finish()
	}
}

func (s *script) abort() {
	s.send(func(b *codec.Builder) { b.Chunk(codec.TypeAbort, 0, nil) })
	_ = s.conn.Close()
}

// churn runs rounds beside one association that must last through them all.
func (s *soak) churn(length time.Duration) {
	server := s.far.StartPeer(lab.PeerOptions{Port: 5000, Bind: []string{lab.Peer4}, Echo: true, Timers: lab.Signaling()})
	steady := s.far.StartPeer(soakLossy(trickle(lab.Gateway4, 120, 1, 3000)))
	pace := time.Tick(soakPace)
	for start, first := time.Now(), s.rounds; time.Since(start) < length || s.rounds < first+2; <-pace {
		// A subtest frees the round's sockets and files, which a long soak needs.
		if s.rounds++; !s.t.Run("round", s.round) {
			s.t.FailNow()
		}
	}
	steady.Advance(1)
	finish(steady)
	server.Kill()
}

// soakLossy keeps a peer to the lossy wire. With quick failover, usrsctp follows a lost
// COOKIE ECHO with a HEARTBEAT, which is out of the blue and draws an ABORT.
func soakLossy(o lab.PeerOptions) lab.PeerOptions {
	o.Bind, o.QuickFailover = []string{lab.Peer4}, false
	return o
}

func (s *soak) round(t *testing.T) {
	far := s.far.For(t)
	s.write(true, "")
	s.reload("applied")
	bulk := far.StartPeer(soakLossy(burst(lab.Gateway4, 20, 40, 1400, 5000)))
	var asps []*lab.Peer
	for i := range 2 {
		o := soakLossy(burst(lab.Gateway4, 50))
		// Each round registers point codes that are new.
		o.Port, o.PPID, o.ASP, o.To = 2905, 0, 1+(2*s.rounds+i)%16000, 1+(2*s.rounds+1-i)%16000
		asps = append(asps, far.StartPeer(o))
	}
	for i := range soakVisitors {
		s.visit(t, far, s.rounds*soakVisitors+i)
	}
	for _, asp := range asps {
		asp.Expect("^active")
	}
	for _, asp := range asps {
		asp.Signal(syscall.SIGUSR1)
	}
	s.write(true, "no-such-key: 1, ")
	s.reload("refused")
	s.write(false, "")
	s.reload("applied")
	for _, p := range append(asps, bulk) {
		p.Finish()
	}
}

// visit is an association that ends badly, in one of several ways.
func (s *soak) visit(t *testing.T, far *lab.Host, n int) {
	v := newScript(t, far, secondPeer4, secondGateway4, uint16(10_000+n%20_000))
	defer v.conn.Close()
	fragment := func(b *codec.Builder) { b.Data(codec.FlagBegin, v.tsn+1, 0, 1, opaquePPID, make([]byte, 1000)) }
	if n%4 == 0 { // it falls silent, and never acknowledges its echo
		v.toPort = soakQuickPort
		v.connect()
		v.send(func(b *codec.Builder) { b.Data(codec.FlagBegin|codec.FlagEnd, v.tsn, 0, 0, opaquePPID, []byte("gone")) })
		return
	}
	v.connect()
	v.converse()
	v.send(fragment) // behind a gap, and never completed
	if n%4 == 1 {    // it restarts
		v.restart()
	}
	v.abort()
}

// restart shakes hands again from the same port, with another tag.
func (s *script) restart() {
	s.tag = 0
	fields, params, _ := s.ask(codec.TypeInitAck, func(b *codec.Builder) {
		b.Init(codec.TypeInit, codec.InitFields{Tag: scriptTag + 1, Window: 1 << 16, OutStreams: 1, InStreams: 1, TSN: scriptTSN})
	}).Init()
	s.tag = fields.Tag
	for p, rest := params.Next(); p != nil; p, rest = rest.Next() {
		if p.Type() == codec.ParamStateCookie {
			s.ask(codec.TypeCookieAck, func(b *codec.Builder) { b.Chunk(codec.TypeCookieEcho, 0, p.Value()) })
		}
	}
}

// settled waits for the last association to go, and measures what is left.
func (s *soak) settled() soakUsage {
	lab.Wait(s.t, "every association and routing key to go", func() bool {
		m := s.Metrics()
		return m.Sum("linkset_shard_associations")+m.Sum("linkset_m3ua_dynamic_keys") == 0
	})
	// It takes two collections to empty a sync.Pool.
	s.Get("/debug/pprof/heap?gc=1")
	// A scrape would count its own garbage and goroutines.
	var u soakUsage
	_, heap := s.Get("/debug/pprof/heap?gc=1&debug=1")
	_, heap, _ = strings.Cut(heap, "# HeapAlloc = ")
	_, goroutines := s.Get("/debug/pprof/goroutine?debug=1")
	_, noHeap := fmt.Sscan(heap, &u.Heap)
	if _, err := fmt.Sscanf(goroutines, "goroutine profile: total %d", &u.Goroutines); err != nil || noHeap != nil {
		s.t.Fatalf("reading the profiles: %v, %v", noHeap, err)
	}
	m := s.Metrics()
	u.Buffers, u.Descriptors = m.Sum("linkset_shard_memory_bytes"), m.Sum("process_open_fds")
	u.Frames = m.Sum("linkset_xdp_frames")
	u.BusyFrames = u.Frames - m.Sum("linkset_xdp_frames_free")
	return u
}

func (s *soak) keepProfiles(when string) {
	for _, kind := range []string{"heap", "goroutine"} {
		_, profile := s.Get("/debug/pprof/" + kind + "?gc=1")
		if err := os.WriteFile(filepath.Join(s.t.ArtifactDir(), kind+"-"+when), []byte(profile), 0o600); err != nil {
			s.t.Fatal(err)
		}
	}
}
