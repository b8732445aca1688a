package contest

import (
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
)

// scripted gives the values in turn, and then err.
func scripted(name string, order *[]string, err error, values ...float64) Contestant {
	return Contestant{name, func() ([]Reading, error) {
		*order = append(*order, name)
		if len(values) == 0 {
			return nil, err
		}
		v := values[0]
		values = values[1:]
		return []Reading{{Unit: PerSecond, Value: v}}, nil
	}}
}

func sample() (r *Report, order []string) {
	r = &Report{Machine: "a <machine>"}
	r.Run([]Row{{
		Name: "echo", Work: "this & that",
		Contestants: []Contestant{
			scripted("ours", &order, nil, 900, 100, 600),
			scripted("slow", &order, nil, 10, 10, 10),
			scripted("tuned", &order, nil, 20, 30, 40),
			scripted("lossy", &order, errors.New("lost 3 messages"), 1e9),
			scripted("missing", &order, fmt.Errorf("%w: needs gcc", ErrCannotRun)),
		},
		Figures: []Figure{
			{Name: "least", Of: "ours", Over: []string{"slow", "tuned"}, Target: 21},
			{Name: "exactly", Of: "ours", Over: []string{"tuned"}, Target: 20},
			{Name: "most", Of: "ours", Over: []string{"slow", "tuned"}, Target: 59, AtMost: true},
			{Name: "plain", Of: "slow", Target: 10, AtMost: true},
			{Name: "free", Of: "slow"},
			{Name: "partly", Of: "ours", Over: []string{"slow", "lossy"}, Target: 1},
		},
	}, {Name: "once", MostRuns: 1, Contestants: []Contestant{scripted("long", &order, nil, 1, 2)}}}, 3, io.Discard)
	return r, order
}

func TestRunsAlternate(t *testing.T) {
	_, order := sample()
	want := "ours slow tuned lossy missing ours slow tuned lossy ours slow tuned long"
	if got := strings.Join(order, " "); got != want {
		t.Errorf("ran %s\nwant %s", got, want)
	}
}

func TestMedianAndSpread(t *testing.T) {
	var s Series
	for i, want := range [][3]float64{{9, 9, 9}, {1, 5, 9}, {1, 6, 9}, {1, 4, 9}} {
		s.add([]float64{9, 1, 6, 2}[i])
		if got := [3]float64{s.Min, s.Median, s.Max}; got != want {
			t.Errorf("%v gives %v, want %v", s.Runs, got, want)
		}
	}
}

func TestFiguresTakeTheHardestRival(t *testing.T) {
	r, _ := sample()
	var got []string
	for _, v := range r.Rows[0].Figures {
		got = append(got, fmt.Sprint(v.Value, " ", v.Outcome))
	}
	if want := []string{"20 missed", "20 reached", "60 missed", "10 reached", "10 no target", "0 not measured"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAFailedRunVoidsItsSeries(t *testing.T) {
	r, _ := sample()
	if v := r.Rows[0].series("lossy"); v != nil || r.Failures() != 1 {
		t.Errorf("median %v, %d failures", v, r.Failures())
	}
	var table strings.Builder
	if err := r.WriteTable(&table); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"FAILED: lost 3 messages", "not run: needs gcc", "600 /s", "(100 /s to 900 /s)", "≥ 21.0×"} {
		if !strings.Contains(table.String(), want) {
			t.Errorf("no %q in:\n%s", want, &table)
		}
	}
	if text, err := json.Marshal(r); err != nil || !strings.Contains(string(text), `"runs":[900,100,600]`) {
		t.Errorf("%s, %v", text, err)
	}
}

func TestChartIsToScale(t *testing.T) {
	r, _ := sample()
	var svg struct {
		Rects []struct {
			Width string `xml:"width,attr"`
		} `xml:"rect"`
		Texts []string `xml:"text"`
	}
	if err := xml.Unmarshal(r.Chart("ours"), &svg); err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(svg.Rects); got != "[{100%} {333} {5} {16}]" {
		t.Errorf("widths %s", got)
	}
	if !slices.Contains(svg.Texts, "this & that") || !slices.Contains(svg.Texts, r.Machine) {
		t.Errorf("texts %q", svg.Texts)
	}
}

func TestChoose(t *testing.T) {
	rows := []Row{{Name: "a"}, {Name: "b"}, {Name: "c"}}
	if got, err := Choose(rows, []string{"c", "a"}); err != nil || len(got) != 2 || got[0].Name != "a" || got[1].Name != "c" {
		t.Errorf("%v, %v", got, err)
	}
	if got, _ := Choose(rows, nil); len(got) != 3 {
		t.Errorf("no names chose %v", got)
	}
	if _, err := Choose(rows, []string{"d"}); err == nil || !strings.Contains(err.Error(), "have a, b, c") {
		t.Errorf("an unknown name gives %v", err)
	}
}
