package contest

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"text/tabwriter"
)

// Report is all that a benchmark measured. It is also the JSON output.
type Report struct {
	Machine string       `json:"machine"`
	Method  string       `json:"method"`
	Rows    []*RowResult `json:"rows"`
}

// RowResult is what a row measured.
type RowResult struct {
	Name    string    `json:"name"`
	Work    string    `json:"work"`
	Series  []*Series `json:"series"`
	Absent  []Absence `json:"absent,omitempty"`
	Figures []Verdict `json:"figures,omitempty"`
}

// Series is one quantity of one contestant, over the runs.
type Series struct {
	Name   string    `json:"name"`
	Unit   Unit      `json:"unit"`
	Median float64   `json:"median"`
	Min    float64   `json:"min"`
	Max    float64   `json:"max"`
	Runs   []float64 `json:"runs"`

	contestant string
}

func (s *Series) add(value float64) {
	s.Runs = append(s.Runs, value)
	sorted, n := slices.Sorted(slices.Values(s.Runs)), len(s.Runs)
	s.Min, s.Median, s.Max = sorted[0], (sorted[(n-1)/2]+sorted[n/2])/2, sorted[n-1]
}

// Absence is a contestant with no result.
type Absence struct {
	Name   string `json:"name"`
	Failed bool   `json:"failed"`
	Reason string `json:"reason"`
}

func (a Absence) String() string {
	if a.Failed {
		return "FAILED: " + a.Reason
	}
	return "not run: " + a.Reason
}

// Verdict is a [Figure] as measured.
type Verdict struct {
	Name    string  `json:"name"`
	Unit    Unit    `json:"unit"`
	Value   float64 `json:"value"`
	Target  float64 `json:"target,omitempty"`
	AtMost  bool    `json:"at_most,omitempty"`
	Outcome Outcome `json:"outcome"`
}

// Outcome compares a figure with its target.
type Outcome string

// The outcomes.
const (
	Reached  Outcome = "reached"
	Missed   Outcome = "missed"
	Reported Outcome = "no target"
	Unknown  Outcome = "not measured"
)

// Unit is what a value counts.
type Unit string

// The units.
const (
	PerSecond Unit = "1/s"
	Seconds   Unit = "s"
	Bytes     Unit = "B"
	Cores     Unit = "cores"
	Times     Unit = "times"
)

// Format writes a value for people, to three digits.
func (u Unit) Format(v float64) string {
	switch {
	case u == PerSecond && v >= 1e6:
		return digits(v/1e6) + " M/s"
	case u == PerSecond && v >= 1e3:
		return digits(v/1e3) + " k/s"
	case u == PerSecond:
		return digits(v) + " /s"
	case u == Seconds && v >= 1:
		return digits(v) + " s"
	case u == Seconds && v >= 1e-3:
		return digits(v*1e3) + " ms"
	case u == Seconds && v >= 1e-6:
		return digits(v*1e6) + " µs"
	case u == Seconds:
		return digits(v*1e9) + " ns"
	case u == Bytes:
		return digits(v/1024) + " KiB"
	case u == Cores:
		return digits(v*100) + "% of a core"
	}
	return digits(v) + "×"
}

func digits(v float64) string {
	decimals := 2
	if v >= 99.95 {
		decimals = 0
	} else if v >= 9.995 {
		decimals = 1
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

func (row *RowResult) series(name string) *Series {
	for _, s := range row.Series {
		if s.Name == name {
			return s
		}
	}
	return nil
}

// Failures counts the contestants that ran and failed.
func (r *Report) Failures() (n int) {
	for _, row := range r.Rows {
		for _, a := range row.Absent {
			if a.Failed {
				n++
			}
		}
	}
	return n
}

// WriteTable writes the series, and then the figures, as plain text.
func (r *Report) WriteTable(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s\n%s\n", r.Machine, r.Method)
	for _, row := range r.Rows {
		fmt.Fprintf(w, "\n%s: %s\n", row.Name, row.Work)
		for _, s := range row.Series {
			fmt.Fprintf(w, "  %s\t%s\t(%s to %s)\n", s.Name, s.Unit.Format(s.Median), s.Unit.Format(s.Min), s.Unit.Format(s.Max))
		}
		for _, a := range row.Absent {
			fmt.Fprintf(w, "  %s\t%v\n", a.Name, a)
		}
	}
	fmt.Fprint(w, "\nROW\tFIGURE\tRESULT\tTARGET\tOUTCOME\n")
	for _, row := range r.Rows {
		for _, v := range row.Figures {
			value, target := v.Unit.Format(v.Value), "≥ "+v.Unit.Format(v.Target)
			if v.AtMost {
				target = "≤ " + v.Unit.Format(v.Target)
			}
			switch v.Outcome {
			case Unknown:
				value, target = "-", "-"
			case Reported:
				target = "-"
			}
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", row.Name, v.Name, value, target, v.Outcome)
		}
	}
	return w.Flush()
}
