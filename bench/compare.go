package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/bench/internal/contest"
	"github.com/linkset-gw/linkset/internal/lab"
)

// compare runs the rows, and writes the table, the JSON and the chart.
func compare(args []string) error {
	var names []string
	s := &suite{}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	list(flags, &names, "rows", "run only the rows with these `names`, separated by commas", verbatim)
	runs := flags.Int("runs", 5, "`number` of runs of each contestant")
	flags.DurationVar(&s.duration, "duration", 600*time.Millisecond, "`time` that a run measures")
	out := flags.String("out", "bench-results", "`directory` for results.json and chart.svg")
	flags.Usage = func() {
		fmt.Fprint(flags.Output(), "Usage: bench [flags]         compare Linkset with other stacks\n"+
			"       bench load [flags]    put load on your own equipment\n\nFlags:\n")
		flags.PrintDefaults()
		fmt.Fprint(flags.Output(), "\nRows:\n")
		for _, row := range s.rows() {
			fmt.Fprintf(flags.Output(), "  %-14s%s\n", row.Name, row.Work)
		}
	}
	if err := parse(flags, args); err != nil {
		return err
	}
	if *runs < 1 || s.duration < time.Millisecond {
		return errors.New("use at least 1 run, and a duration of at least 1ms")
	}
	rows, err := contest.Choose(s.rows(), names)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(*out, 0o755); err != nil {
		return err
	}

	report := &contest.Report{
		Machine: machine(),
		Method:  fmt.Sprintf("Median (least to most) of %d alternating runs of %v.", *runs, s.duration),
	}
	if err := lab.Run("bench", func(t lab.T) {
		s.lasting = t
		report.Run(rows, *runs, os.Stderr)
	}); err != nil {
		return err
	}
	if s.xdpMode != "" {
		report.Method += " AF_XDP mode: " + s.xdpMode + "."
	}
	return publish(report, *out)
}

func publish(report *contest.Report, dir string) error {
	fmt.Fprintln(os.Stderr)
	text, err := json.MarshalIndent(report, "", "  ")
	results, chart := filepath.Join(dir, "results.json"), filepath.Join(dir, "chart.svg")
	if err := errors.Join(err, report.WriteTable(os.Stdout),
		os.WriteFile(results, append(text, '\n'), 0o644), os.WriteFile(chart, report.Chart("Linkset"), 0o644)); err != nil {
		return err
	}
	fmt.Printf("\nWrote %s and %s.\n", results, chart)
	if n := report.Failures(); n > 0 {
		return fmt.Errorf("%d contestants failed", n)
	}
	return nil
}

func machine() string {
	cpu := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // the architecture will do
	if model := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); model != nil {
		cpu = string(model[1])
	}
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only for a bad pointer
	kernel := regexp.MustCompile(`^[\d.]*`).FindString(unix.ByteSliceToString(name.Release[:]))
	return fmt.Sprintf("%s, %d cores, Linux %s, %s", cpu, runtime.NumCPU(), kernel, runtime.Version())
}
