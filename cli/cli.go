// Package cli is the gateway's command line: its flags, config file, signals
// and subcommands. A program gets them all, around handlers of its own, by
// calling [Main]. To add the m3ua or nats handler with its config section, register
// it as cmd/gateway does.
package cli

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/linkset-gw/linkset/internal/text"
	"github.com/linkset-gw/linkset/internal/version"
)

// Option is a [Plugin] or a [Command].
type Option interface{ addTo(*program) }

// Main runs the command line in os.Args and ends the process: with status 0
// after success or a graceful stop, 2 after a mistake in the command line's
// form, and 1 after any other error.
func Main(options ...Option) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	p := newProgram(filepath.Base(os.Args[0]), os.Stdout, os.Stderr, options)
	status := p.run(ctx, os.Args[1:])
	stop()
	os.Exit(status)
}

// Command is a subcommand of the program's own.
type Command struct {
	Name string
	// Summary is its line in the help.
	Summary string
	// Flags, if not nil, defines its flags.
	Flags func(fs *flag.FlagSet)
	// Run does the work, with the arguments that are not flags. The context ends
	// at SIGINT or SIGTERM.
	Run func(ctx context.Context, args []string, stdout io.Writer) error
}

func (c Command) addTo(p *program) {
	cmd := &cobra.Command{Use: c.Name, Short: c.Summary, RunE: func(cmd *cobra.Command, args []string) error {
		return c.Run(cmd.Context(), args, p.stdout)
	}}
	if c.Flags != nil {
		fs := flag.NewFlagSet(c.Name, flag.ContinueOnError)
		c.Flags(fs)
		cmd.Flags().AddGoFlagSet(fs)
	}
	p.extra = append(p.extra, cmd)
}

// program is one run of the command line.
type program struct {
	name           string
	stdout, stderr io.Writer
	plugins        []plugin
	pluginFlags    *flag.FlagSet
	extra          []*cobra.Command
	// admin is the value of --admin, which every subcommand takes.
	admin string
}

func newProgram(name string, stdout, stderr io.Writer, options []Option) *program {
	p := &program{name: name, stdout: stdout, stderr: stderr, pluginFlags: flag.NewFlagSet(name, flag.ContinueOnError)}
	for _, o := range options {
		o.addTo(p)
	}
	return p
}

// usageError is a mistake in the form of the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func (p *program) run(ctx context.Context, args []string) (status int) {
	err := p.checkPlugins()
	if err == nil {
		root := p.root()
		root.SetArgs(append([]string{}, args...)) // nil would mean os.Args
		err = root.ExecuteContext(ctx)
	}
	if err == nil {
		return 0
	}
	fmt.Fprintf(p.stderr, "%s: %s\n", p.name, text.Escape(strings.ReplaceAll(err.Error(), "\n", "; ")))
	if errors.As(err, new(usageError)) {
		return 2
	}
	return 1
}

func (p *program) root() *cobra.Command {
	root := &cobra.Command{
		Use:   p.name,
		Short: "SIGTRAN signaling gateway with its own SCTP stack",
		Long: `Serves SCTP on the given interfaces, over AF_XDP, raw sockets or UDP, and hands
each port's messages to a handler. Flags override the config file. SIGHUP reads
the file again; SIGTERM shuts the associations down gracefully.`,
		Example: p.examples(
			"Serve the peers on the subnets of eth1", "--iface eth1",
			"Serve two networks with SS7 timers", "--iface eth1,eth2 --profile signaling",
			"Try it without root, over UDP on loopback", "--io udp --iface lo",
			"Check a config file and this host", "check --config gateway.yaml --host",
			"Upgrade without dropping a link", "--iface eth1 --takeover",
			"Watch the running gateway", "status --watch"),
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
		Args:          noCommand,
	}
	root.SetOut(p.stdout)
	root.SetErr(p.stderr)
	root.SetFlagErrorFunc(flagError)
	root.PersistentFlags().StringVar(&p.admin, "admin", "", "admin `SOCKET`, or off (default: one per network namespace in /run/linkset)")
	flags := p.addGatewayFlags(root)
	takeover := root.Flags().Bool("takeover", false, "replace the gateway behind the admin socket and keep its associations up")
	root.RunE = func(cmd *cobra.Command, _ []string) error { return p.serve(cmd.Context(), flags, *takeover) }
	root.AddCommand(p.statusCommand(), p.captureCommand(), p.checkCommand(), p.versionCommand(), p.manCommand())
	root.AddCommand(p.steeringCommands()...)
	root.AddCommand(p.extra...)
	root.InitDefaultCompletionCmd()
	return root
}

// examples lays out pairs of a comment and the arguments that go with it.
func (p *program) examples(pairs ...string) string {
	var blocks []string
	for pair := range slices.Chunk(pairs, 2) {
		blocks = append(blocks, fmt.Sprintf("  # %s\n  %s %s", pair[0], p.name, pair[1]))
	}
	return strings.Join(blocks, "\n\n")
}

func noCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var known []string
	for _, c := range cmd.Commands() {
		if c.IsAvailableCommand() {
			known = append(known, c.Name())
		}
	}
	return usagef("unknown command %q (%s)", args[0], text.Suggest(args[0], known))
}

func flagError(cmd *cobra.Command, err error) error {
	cure := "see " + cmd.CommandPath() + " --help"
	if unknown := new(pflag.NotExistError); errors.As(err, &unknown) {
		var known []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) { known = append(known, "--"+f.Name) })
		word := cmp.Or(unknown.GetSpecifiedShortnames(), unknown.GetSpecifiedName())
		if near, ok := text.Nearest("--"+word, known); ok {
			cure = "did you mean " + near + "?"
		}
	} else if invalid := new(pflag.InvalidValueError); errors.As(err, &invalid) {
		return usagef("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
	}
	return usagef("%w (%s)", err, cure)
}

// between accepts a number of arguments; most is negative for no bound.
func between(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || most >= 0 && len(args) > most {
			return usagef("wrong number of arguments (write %s)", cmd.UseLine())
		}
		return nil
	}
}
