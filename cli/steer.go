package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/logs"
	"github.com/linkset-gw/linkset/internal/text"
)

func (p *program) ask(ctx context.Context, r admin.Request, data io.Writer) (admin.Reply, error) {
	return admin.Do(ctx, cmp.Or(p.admin, admin.FindPath()), r, data)
}

// steering makes a subcommand that passes its name and arguments to the running
// gateway and shows the answer.
func (p *program) steering(use, summary string, args cobra.PositionalArgs, examples ...string) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: summary, Args: args, Example: p.examples(examples...),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			reply, err := p.ask(cmd.Context(), admin.Request{Command: cmd.Name(), Args: args}, nil)
			if err == nil && reply.Text != "" {
				_, err = fmt.Fprintln(p.stdout, text.EscapeLines(strings.TrimRight(reply.Text, "\n")))
			}
			return err
		},
	}
}

func (p *program) steeringCommands() []*cobra.Command {
	level := p.steering("log-level [LEVEL]", "Show or change the log level", between(0, 1),
		"Log everything until told otherwise", "log-level debug")
	level.ValidArgsFunction = cobra.FixedCompletions(logLevels, cobra.ShellCompDirectiveNoFileComp)
	return []*cobra.Command{
		level,
		p.steering("reload", "Apply the config file again, whole or not at all", between(0, 0),
			"The same as SIGHUP, but with the outcome shown", "reload"),
		p.steering("close ID", "Shut an association down gracefully", between(1, 1),
			"The ID comes from status; a configured peer's name will do too", "close 100000000"),
		p.steering("abort ID [REASON...]", "End an association at once", between(1, -1),
			"The reason goes to the peer", "abort msc1 planned maintenance"),
		p.steering("primary ID ADDRESS", "Set the primary path of an association", between(2, 2),
			"Move traffic to the peer's second address", "primary msc1 198.51.100.10"),
		p.steering("block ASP", "Take an ASP out of service", between(1, 1),
			"Its traffic goes to the other ASPs of its AS", "block msc1"),
		p.steering("unblock ASP", "Let a blocked ASP back into service", between(1, 1),
			"Undo a block", "unblock msc1"),
		p.steering("route POINTCODE [ARG...]", "Show which way a point code is routed, and why", between(1, -1),
			"Ask for an ITU point code", "route 2-23-3"),
		p.steering("command HANDLER NAME [ARG...]", "Pass a command to one handler", between(2, -1),
			"The long form of route", "command m3ua route 2-23-3"),
	}
}

func (p *program) captureCommand() *cobra.Command {
	var filter admin.Filter
	var path string
	cmd := &cobra.Command{
		Use: "capture [FILE]", Short: "Capture the gateway's packets as pcapng", Args: between(0, 1),
		Long: `Captures both directions until interrupted, to FILE or else to standard output.
A reader that cannot keep up loses captured packets, which are counted, and
never slows the traffic.`,
		Example: p.examples(
			"Save one peer's next 1,000 packets", "capture --peer msc1 --count 1000 -w msc1.pcapng",
			"Watch a port live", "capture --port 2905 | wireshark -k -i -"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				path = args[0]
			}
			return p.capture(cmd.Context(), filter, path)
		},
	}
	cmd.Flags().StringVarP(&path, "write", "w", "", "write to `FILE`; - is standard output")
	cmd.Flags().Var((*countValue)(&filter.Limit), "count", "stop after `N` packets")
	addFilterFlags(cmd, &filter)
	return cmd
}

func addFilterFlags(cmd *cobra.Command, f *admin.Filter) {
	cmd.Flags().StringVar(&f.Peer, "peer", "", "only this `PEER`: a configured name, an address or a network")
	cmd.Flags().Var((*portValue)(&f.Port), "port", "only this SCTP `PORT`, at either end")
}

func (p *program) capture(ctx context.Context, filter admin.Filter, path string) error {
	out, file := p.stdout, &lazyFile{path: path}
	if path != "" && path != "-" {
		out = file
	} else if logs.IsTerminal(out) {
		return usagef("a capture cannot be shown on a terminal (name a file with -w, or pipe it into wireshark -k -i -)")
	}
	reply, err := p.ask(ctx, admin.Request{Command: "capture", Filter: filter}, out)
	if file.File != nil {
		err = cmp.Or(err, file.Close())
	}
	if err == nil {
		fmt.Fprintln(p.stderr, text.Escape(reply.Text))
	}
	return err
}

// lazyFile is created at the first write, so that a capture that is refused
// does not cost the user an earlier one. Only its owner can read it, as it holds
// subscribers' data.
type lazyFile struct {
	path string
	*os.File
}

func (f *lazyFile) Write(b []byte) (n int, err error) {
	if f.File == nil {
		if f.File, err = os.OpenFile(f.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return 0, fmt.Errorf("%w (name a file that you can write)", err)
		}
	}
	return f.File.Write(b)
}
