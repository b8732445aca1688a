package main

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/internal/lab"
)

const asProgram = "LINKSET_BENCH_AS_PROGRAM"

// TestMain lets a row start the test binary as it would start bench.
func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// The ping row has a contestant of each kind. Pion is left out for its build time.
func TestARowRunsInNamespaces(t *testing.T) {
	t.Setenv(asProgram, "1")
	for s := (&suite{duration: 50 * time.Millisecond, lasting: t}); ; s.duration *= 4 {
		row := s.pingRow()
		row.Contestants = slices.DeleteFunc(row.Contestants, func(c contest.Contestant) bool { return c.Name == "pion" })
		var report contest.Report
		report.Run([]contest.Row{row}, 1, io.Discard)
		result := report.Rows[0]
		if len(result.Absent) == 0 {
			if f := result.Figures[0]; len(result.Series) != 3 || f.Value <= 0 {
				t.Errorf("%d series, and %+v", len(result.Series), f)
			}
			return
		}
		// On a busy machine, a short run can pass before a process gets its turn.
		if a := result.Absent[0]; !a.Failed {
			lab.Missing(t, "%s", a.Reason)
		} else if !strings.Contains(a.Reason, "nothing arrived") || s.duration > time.Minute {
			t.Fatalf("%s: %v", a.Name, a)
		}
	}
}

func TestBareLinkKeepsToItsSchedule(t *testing.T) {
	t.Setenv(asProgram, "1")
	const rate = 200
	w := work{size: 120, window: 4, duration: 2 * time.Second}
	got := (&suite{lasting: t}).rig(t, direct).bare("udp", w, fmt.Sprint("--rate=", rate))
	if due := uint64(rate * w.duration.Seconds()); got.Messages > due || got.Latency == nil || got.Latency.Max <= 0 {
		t.Errorf("%d packets were due: %+v", due, got)
	}
}

func TestLoadAnswersOnEveryPath(t *testing.T) {
	t.Setenv(asProgram, "1")
	r := &rig{T: t, suite: new(suite)}
	r.server, r.client = lab.Pair(t, lab.Wire{}) // with IPv4 and IPv6
	g := r.echoGateway("raw", r.config("peers: [{name: load, addresses: ["+lab.Peer4+", '"+lab.Peer6+"']}]\n"))
	r.load("raw", untilInterrupted(0))
	lab.Wait(t, "both paths to be confirmed", func() bool { return g.Metrics().Sum("linkset_path_state", `state="active"`) == 2 })
}

func TestFiguresNameContestants(t *testing.T) {
	for _, row := range new(suite).rows() {
		var names []string
		for _, c := range row.Contestants {
			names = append(names, c.Name)
		}
		for _, f := range row.Figures {
			for _, series := range append(f.Over, f.Of) {
				if name, _, _ := strings.Cut(series, ": "); !slices.Contains(names, name) {
					t.Errorf("row %s has no contestant %q", row.Name, name)
				}
			}
		}
	}
}
