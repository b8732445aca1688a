package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// logTail is how much of a process's output a failed test shows.
const logTail = 12 << 10

// Process is a running program. It is killed, with its process group, at
// clean-up, and dies with this process. A failed test shows its output.
type Process struct {
	t      T
	name   string
	args   []string
	log    string
	pid    int
	signal func(syscall.Signal)
	done   chan struct{}
	code   int // set before done is closed
	quiet  bool
}

// Start starts a program in the host.
func (h *Host) Start(program string, args ...string) *Process {
	h.t.Helper()
	return h.StartCmd(exec.Command(program, args...))
}

// StartCmd starts a prepared command in the host, with a /sys that shows the
// host's interfaces. Output that cmd does not direct elsewhere is kept.
func (h *Host) StartCmd(cmd *exec.Cmd) *Process {
	h.t.Helper()
	return start(h.t, h.Name+": "+filepath.Base(cmd.Path), cmd, func() error {
		if err := h.enter(); err != nil {
			return err
		}
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return err
		}
		if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
			return err
		}
		_ = unix.Unmount("/sys", unix.MNT_DETACH) // if it stays, the new one covers it
		return unix.Mount("sysfs", "/sys", "sysfs", 0, "")
	})
}

// Run runs a program in the host, fails unless it succeeds, and returns its output.
func (h *Host) Run(program string, args ...string) string {
	h.t.Helper()
	return h.Start(program, args...).run()
}

// StartLocal starts a command outside any host, which needs no root. The command
// must keep to loopback.
func StartLocal(t T, cmd *exec.Cmd) *Process {
	t.Helper()
	return start(t, filepath.Base(cmd.Path), cmd, func() error { return nil })
}

func start(t T, name string, cmd *exec.Cmd, prepare func() error) *Process {
	t.Helper()
	p := &Process{t: t, name: name, args: cmd.Args[1:], log: filepath.Join(t.TempDir(), "log"), done: make(chan struct{})}
	log, err := os.Create(p.log)
	check(t, "log of "+name, err)
	defer log.Close()
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = log
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig, cmd.SysProcAttr.Setpgid = syscall.SIGKILL, !cmd.SysProcAttr.Setsid
	started := make(chan error)
	go func() {
		defer close(p.done)
		// Pdeathsig follows the thread that forks, so that thread also waits.
		_ = onSpareThread(func() error {
			err := prepare()
			if err == nil {
				err = cmd.Start()
			}
			started <- err
			if err != nil {
				return err
			}
			err = cmd.Wait()
			p.code = cmd.ProcessState.ExitCode()
			return err
		})
	}()
	check(t, "start "+name, <-started)
	p.pid = cmd.Process.Pid
	p.signal = func(s syscall.Signal) {
		if s == syscall.SIGKILL {
			_ = syscall.Kill(-p.pid, s)
		}
		_ = cmd.Process.Signal(s)
	}
	t.Cleanup(p.finish)
	return p
}

func (p *Process) finish() {
	p.Kill()
	if out := p.Output(); p.t.Failed() && !p.quiet && out != "" {
		if len(out) > logTail {
			out = out[:logTail/3] + "\n[...]\n" + out[len(out)-2*logTail/3:]
		}
		p.t.Logf("%s %q (exit code %d):\n%s", p.name, p.args, p.code, out)
	}
}

// PID returns the process's id.
func (p *Process) PID() int { return p.pid }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Output returns what the process has written so far.
func (p *Process) Output() string {
	out, err := os.ReadFile(p.log)
	if err != nil {
		return fmt.Sprintf("[%v]", err)
	}
	return string(out)
}

// Expect waits for output that matches a regular expression, in which ^ and $
// match at each line, and returns the match and its groups.
func (p *Process) Expect(pattern string) []string {
	p.t.Helper()
	re := regexp.MustCompile("(?m)" + pattern)
	var match []string
	Wait(p.t, fmt.Sprintf("%s to print %q", p.name, pattern), func() bool {
		exited := p.Exited()
		match = re.FindStringSubmatch(p.Output())
		return match != nil || exited
	})
	if match == nil {
		p.t.Fatalf("%s ended without printing %q", p.name, pattern)
	}
	return match
}

// Signal signals the process, if it still runs.
func (p *Process) Signal(s os.Signal) {
	if number, ok := s.(syscall.Signal); ok && !p.Exited() {
		p.signal(number)
	}
}

// Wait returns the exit code, which is -1 after a fatal signal. It fails if the
// process runs on for twice [Patience].
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(2 * Patience):
		p.t.Fatalf("waited %v for %s to end", 2*Patience, p.name)
	}
	return p.code
}

// Succeed waits for exit code zero and returns the output.
func (p *Process) Succeed() string {
	p.t.Helper()
	if p.Wait() != 0 {
		p.t.Fatalf("%s: exit code %d", p.name, p.code)
	}
	return p.Output()
}

// run is Succeed for a tool whose output a failed test need not show.
func (p *Process) run() string {
	p.t.Helper()
	out := p.Succeed()
	p.quiet = true
	return out
}

// Stop sends SIGTERM and returns the exit code.
func (p *Process) Stop() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Kill ends the process and its group at once.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}
