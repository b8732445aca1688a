// Package lab builds test networks and runs programs in them: throw-away network
// namespaces with no route out, the gateway binary, and independent SCTP peers.
//
// Everything takes a [T], fails through it, and is undone by its clean-up. Tests
// pass their *testing.T; a program gets one from [Run].
package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"time"
)

// Patience is how long the lab waits for what should happen at once. It allows
// for a busy machine.
const Patience = 60 * time.Second

// T is the part of testing.TB that the lab uses.
type T interface {
	Helper()
	Name() string
	Logf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Full reports whether LINKSET_FULL=1 asks for every test to run.
func Full() bool { return os.Getenv("LINKSET_FULL") == "1" }

// Missing skips a test for want of something, or fails it under LINKSET_FULL=1.
func Missing(t T, format string, args ...any) {
	t.Helper()
	if Full() {
		t.Fatalf("LINKSET_FULL=1, but this "+format, args...)
	}
	t.Skipf(format, args...)
}

// NeedRoot is [Missing] unless the process runs as root.
func NeedRoot(t T) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "needs root, to make network namespaces")
	}
}

// NeedProgram returns the path of a program, or is [Missing] and names the
// Debian package that has it.
func NeedProgram(t T, program, debianPackage string) string {
	t.Helper()
	for _, name := range []string{program, filepath.Join("/usr/sbin", program)} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Missing(t, "needs %s (apt-get install %s)", program, debianPackage)
	return ""
}

// Wait polls until done returns true, and fails after [Patience].
func Wait(t T, what string, done func() bool) {
	t.Helper()
	if !Eventually(Patience, done) {
		t.Fatalf("waited %v for %s", Patience, what)
	}
}

// Eventually polls done and reports whether it returned true within limit.
func Eventually(limit time.Duration, done func() bool) bool {
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 25*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

func check(t T, what string, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

// ErrSkipped is wrapped by the error of a [Run] that lacked something.
var ErrSkipped = errors.New("skipped")

// Run gives f a [T] outside a test, and cleans up after it. The error says why f
// failed or was skipped. What is logged goes to standard error.
func Run(name string, f func(T)) error {
	r := &run{name: name}
	await(func() { f(r) })
	for len(r.cleanups) > 0 {
		last := len(r.cleanups) - 1
		cleanup := r.cleanups[last]
		r.cleanups = slices.Delete(r.cleanups, last, last+1)
		await(cleanup)
	}
	return r.err
}

// await runs f on a goroutine that Fatalf and Skipf may end.
func await(f func()) {
	var wg sync.WaitGroup
	wg.Go(f)
	wg.Wait()
}

type run struct {
	name     string
	mu       sync.Mutex
	err      error
	cleanups []func()
}

func (r *run) Helper()      {}
func (r *run) Name() string { return r.name }

func (r *run) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (r *run) Fatalf(format string, args ...any) { r.end(fmt.Errorf(format, args...)) }

func (r *run) Skipf(format string, args ...any) {
	r.end(fmt.Errorf("%w: %s", ErrSkipped, fmt.Sprintf(format, args...)))
}

func (r *run) end(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		r.err = err
	}
	runtime.Goexit()
}

func (r *run) Failed() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err != nil && !errors.Is(r.err, ErrSkipped)
}

func (r *run) Cleanup(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cleanups = append(r.cleanups, f)
}

func (r *run) TempDir() string {
	dir, err := os.MkdirTemp("", "linkset-lab-")
	check(r, "temporary directory", err)
	r.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
