// Package contest runs the rows of a benchmark and reports on them.
package contest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// ErrCannotRun is wrapped by the error of a contestant that lacks something. Any
// other error is a failure.
var ErrCannotRun = errors.New("not run")

// Row is one kind of work, with those who do it.
type Row struct {
	// Name selects the row on the command line; Work describes it.
	Name, Work string
	// MostRuns, if not zero, caps the runs of a slow row.
	MostRuns    int
	Contestants []Contestant
	Figures     []Figure
}

// Contestant does a row's work.
type Contestant struct {
	Name string
	// Run does it once.
	Run func() ([]Reading, error)
}

// Reading is one quantity from one run.
type Reading struct {
	// Quantity tells apart the readings of a contestant that has several.
	Quantity string
	Unit     Unit
	Value    float64
}

// Figure is a median, or a ratio of medians, that has a target.
type Figure struct {
	Name string
	// Of names a series of the row. Over, if not empty, names those that it is
	// divided by: the one least favourable to the target counts.
	Of   string
	Over []string
	// Target is a least value, or with AtMost a greatest. Zero is none.
	Target float64
	AtMost bool
}

// Choose returns the rows with the given names, in their own order, or all of them
// for no names.
func Choose(rows []Row, names []string) ([]Row, error) {
	var have []string
	for _, row := range rows {
		have = append(have, row.Name)
	}
	for _, name := range names {
		if !slices.Contains(have, name) {
			return nil, fmt.Errorf("no row is named %q (have %s)", name, strings.Join(have, ", "))
		}
	}
	return slices.DeleteFunc(slices.Clone(rows), func(row Row) bool {
		return len(names) > 0 && !slices.Contains(names, row.Name)
	}), nil
}

// Run runs each row's contestants in turn, so many times over, and adds the
// results to the report. It writes a line to progress for each run.
func (r *Report) Run(rows []Row, runs int, progress io.Writer) {
	for i, row := range rows {
		fmt.Fprintf(progress, "[%d/%d] %s: %s\n", i+1, len(rows), row.Name, row.Work)
		result := &RowResult{Name: row.Name, Work: row.Work}
		r.Rows = append(r.Rows, result)
		out := make([]bool, len(row.Contestants))
		for run, runs := 1, min(runs, cmp.Or(row.MostRuns, runs)); run <= runs; run++ {
			for j, c := range row.Contestants {
				if out[j] {
					continue
				}
				readings, err := c.Run()
				out[j] = err != nil
				fmt.Fprintf(progress, "  %d/%d %s: %s\n", run, runs, c.Name, result.add(c.Name, readings, err))
			}
		}
		for _, f := range row.Figures {
			result.Figures = append(result.Figures, result.judge(f))
		}
	}
}

// add records a run, and describes it. A run that fails voids those before it.
func (row *RowResult) add(contestant string, readings []Reading, err error) string {
	if err != nil {
		row.Series = slices.DeleteFunc(row.Series, func(s *Series) bool { return s.contestant == contestant })
		absence := Absence{contestant, !errors.Is(err, ErrCannotRun), strings.TrimPrefix(err.Error(), ErrCannotRun.Error()+": ")}
		row.Absent = append(row.Absent, absence)
		return absence.String()
	}
	var texts []string
	for _, reading := range readings {
		name := contestant
		if reading.Quantity != "" {
			name += ": " + reading.Quantity
		}
		s := row.series(name)
		if s == nil {
			s = &Series{Name: name, Unit: reading.Unit, contestant: contestant}
			row.Series = append(row.Series, s)
		}
		s.add(reading.Value)
		texts = append(texts, strings.TrimSpace(reading.Quantity+" "+reading.Unit.Format(reading.Value)))
	}
	return strings.Join(texts, ", ")
}

func (row *RowResult) judge(f Figure) Verdict {
	v := Verdict{Name: f.Name, Unit: Times, Target: f.Target, AtMost: f.AtMost, Outcome: Unknown}
	of := row.series(f.Of)
	if of == nil {
		return v
	}
	value := of.Median
	if len(f.Over) == 0 {
		v.Unit = of.Unit
	} else {
		var medians []float64
		for _, name := range f.Over {
			s := row.series(name)
			if s == nil || s.Median == 0 {
				return v
			}
			medians = append(medians, s.Median)
		}
		if f.AtMost {
			value /= slices.Min(medians)
		} else {
			value /= slices.Max(medians)
		}
	}
	switch v.Value = value; {
	case f.Target == 0:
		v.Outcome = Reported
	case f.AtMost && value <= f.Target, !f.AtMost && value >= f.Target:
		v.Outcome = Reached
	default:
		v.Outcome = Missed
	}
	return v
}
