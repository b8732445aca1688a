package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"github.com/linkset-gw/linkset/internal/config"
	"github.com/linkset-gw/linkset/internal/logs"
	"github.com/linkset-gw/linkset/internal/node"
)

// server is the program while it runs a gateway.
type server struct {
	program *program
	flags   *gatewayFlags
	log     *zap.Logger
	level   zap.AtomicLevel
	node    *node.Node

	mu      sync.Mutex // one reload at a time
	running *settings
}

func (p *program) serve(ctx context.Context, flags *gatewayFlags, takeover bool) error {
	// Until these are caught, a reload or a closed log pipe would end the process.
	hangUps, pipes := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	signal.Notify(pipes, syscall.SIGPIPE)
	defer signal.Stop(hangUps)
	defer signal.Stop(pipes)

	file, err := p.load(flags)
	if err != nil {
		return err
	}
	s := &server{program: p, flags: flags, level: zap.NewAtomicLevel()}
	if s.running, err = p.settle(file, nil); err != nil {
		return err
	}
	s.setLevel(file)
	var flush func()
	s.log, flush = logs.New(p.stderr, string(file.Log.Format), s.level)
	defer flush()

	c := s.running.config
	c.Logger, c.Level, c.Reload = s.log, &s.level, s.reload
	c.Takeover, c.Replaced = takeover, s.replaced
	s.mu.Lock() // the admin socket may ask for a reload before Open has returned
	s.node, err = node.Open(ctx, c)
	if s.mu.Unlock(); err != nil {
		return file.Place(err)
	}
	stopped := make(chan struct{})
	var supervisor sync.WaitGroup
	supervisor.Go(func() { s.supervise(ctx, hangUps, stopped) })
	err = s.node.Run(ctx)
	close(stopped)
	supervisor.Wait()
	return err
}

// replaced hands the role of the service's main process on.
func (s *server) replaced(pid int) {
	if pid != 0 {
		s.notify(fmt.Sprint("MAINPID=", pid))
	}
}

func (s *server) setLevel(f *config.File) {
	level, _ := logs.ParseLevel(string(f.Log.Level)) // settle has checked it
	s.level.SetLevel(level)
}

// supervise answers signals and keeps systemd informed.
func (s *server) supervise(ctx context.Context, hangUps <-chan os.Signal, stopped <-chan struct{}) {
	select {
	case <-s.node.Ready():
		s.notify(daemon.SdNotifyReady)
	case <-stopped:
		return
	}
	var watchdog sync.WaitGroup
	defer watchdog.Wait()
	feeding, stop := context.WithCancel(ctx)
	defer stop()
	watchdog.Go(func() { s.feedWatchdog(feeding) })
	for ctx.Err() == nil {
		select {
		case <-hangUps:
			_, _ = s.reload() // it logs the outcome
		case <-ctx.Done():
		case <-stopped:
			// With no signal it may have been replaced, and then the service goes on.
			if ctx.Err() == nil {
				return
			}
		}
	}
	again := make(chan os.Signal, 1)
	signal.Notify(again, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(again)
	s.notify(daemon.SdNotifyStopping)
	select {
	case <-again:
		s.log.Warn("second signal: aborting the associations that are left")
		_ = s.node.Close() // Run reports the error
	case <-stopped:
	}
}

// feedWatchdog tells systemd that we live for as long as every shard answers.
func (s *server) feedWatchdog(ctx context.Context) {
	limit, err := daemon.SdWatchdogEnabled(false)
	if err != nil || limit/3 <= 0 {
		return
	}
	for tick := time.Tick(limit / 3); ; {
		// The log should tell of a stuck shard before systemd ends the process.
		probe, cancel := context.WithTimeout(ctx, limit/2)
		err := s.node.Healthy(probe)
		if cancel(); err == nil {
			s.notify(daemon.SdNotifyWatchdog)
		} else if ctx.Err() == nil {
			s.log.Error("not feeding the watchdog", zap.Error(err))
		}
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
	}
}

func (s *server) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.log.Warn("cannot notify systemd (check NOTIFY_SOCKET)", zap.Error(err))
	}
}

func (s *server) reload() (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
	defer s.notify(daemon.SdNotifyReady)
	err := s.apply()
	s.node.CountReload(err)
	if err != nil {
		s.log.Error("reload refused; nothing was changed", zap.Error(err))
		return "", fmt.Errorf("%w; nothing was changed", err)
	}
	s.log.Info("reloaded", zap.String("config", s.flags.config))
	return "reloaded " + s.flags.config, nil
}

func (s *server) apply() error {
	if s.running.file.Path() == "" {
		return errors.New("there is no config file to read again (start the gateway with --config)")
	}
	file, err := s.program.load(s.flags)
	if err != nil {
		return err
	}
	next, err := s.program.settle(file, s.running)
	if err != nil {
		return err
	}
	commits, restart, err := next.prepare(s.running)
	if err != nil {
		return err
	}
	for _, field := range s.node.NeedsRestart(next.config) {
		restart = append(restart, config.Keys([]string{field})[0])
	}
	if file.Log.Format != s.running.file.Log.Format {
		restart = append(restart, "log.format")
	}
	if len(restart) > 0 {
		return file.Errorf(restart[0], "a change to %s needs a restart (undo it and reload, or restart the gateway)", strings.Join(restart, ", "))
	}
	return file.Place(s.node.Reload(next.config, func() {
		for _, commit := range commits {
			commit()
		}
		// A level set over the admin socket holds until the file's own changes.
		if file.Log.Level != s.running.file.Log.Level {
			s.setLevel(file)
		}
		s.running = next
	}))
}
