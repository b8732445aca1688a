package metrics

import (
	"fmt"
	"io"
	"net/http"
	"runtime"
	"runtime/pprof"
	"runtime/trace"
	"strconv"
	"time"
)

const defaultProfileTime = 30 * time.Second

// profile serves what "go tool pprof" asks for. Importing net/http/pprof would
// also put the profiles on an embedding program's default mux, unasked.
func profile(w http.ResponseWriter, r *http.Request) {
	switch name := r.PathValue("name"); name {
	case "":
		fmt.Fprintln(w, "profile\ntrace")
		for _, p := range pprof.Profiles() {
			fmt.Fprintln(w, p.Name())
		}
	case "profile":
		record(w, r, pprof.StartCPUProfile, pprof.StopCPUProfile)
	case "trace":
		record(w, r, trace.Start, trace.Stop)
	default:
		p := pprof.Lookup(name)
		if p == nil {
			http.Error(w, "no such profile (see /debug/pprof/)", http.StatusNotFound)
			return
		}
		if gc, _ := strconv.Atoi(r.FormValue("gc")); gc > 0 {
			runtime.GC()
		}
		debug, _ := strconv.Atoi(r.FormValue("debug"))
		_ = p.WriteTo(w, debug) // the client has gone
	}
}

func record(w http.ResponseWriter, r *http.Request, start func(io.Writer) error, stop func()) {
	length, err := time.ParseDuration(r.FormValue("seconds") + "s")
	if err != nil || length <= 0 {
		length = defaultProfileTime
	}
	if err := start(w); err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	defer stop()
	select {
	case <-time.After(length):
	case <-r.Context().Done():
	}
}
