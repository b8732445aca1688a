package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/logs"
	"github.com/linkset-gw/linkset/internal/text"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

const (
	// screenRows is the default limit for a table that a person reads.
	screenRows  = 50
	clearScreen = "\x1b[H\x1b[2J"
)

func (p *program) statusCommand() *cobra.Command {
	var filter admin.Filter
	var asJSON, watch bool
	var interval string
	cmd := &cobra.Command{
		Use: "status [TABLE...]", Short: "Show the running gateway",
		Long: "Shows these tables, or those that are named: " + strings.Join(admin.Tables, ", ") +
			",\nand each handler's own, by the table's name or the handler's.",
		Example: p.examples(
			"Everything, once a second", "status --watch",
			"The paths of associations that have one down", "status paths --state inactive",
			"Every association in one network, for a script", "status associations --peer 192.0.2.0/24 --json"),
		ValidArgsFunction: cobra.FixedCompletions(admin.Tables, cobra.ShellCompDirectiveNoFileComp),
	}
	flags := cmd.Flags()
	flags.BoolVar(&asJSON, "json", false, "write JSON, a line for each report")
	flags.BoolVarP(&watch, "watch", "w", false, "repeat until interrupted")
	flags.StringVar(&interval, "interval", "1s", "with --watch, wait this `DURATION` between reports")
	flags.StringVar(&filter.State, "state", "", "only associations in this `STATE`, or with a path in it")
	flags.StringVar(&filter.Match, "match", "", "only those rows of the handlers' tables that contain `TEXT`")
	flags.Var((*countValue)(&filter.Limit), "limit", fmt.Sprintf("at most `N` rows in a table; 0 is all (default %d, and all with --json)", screenRows))
	addFilterFlags(cmd, &filter)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		pause, err := yamlfile.ParseDuration(interval)
		if err != nil {
			return usagef("--interval: %w", err)
		}
		if pause <= 0 {
			return usagef("--interval: %v is no time to wait (use one such as 1s)", pause)
		}
		if filter.Tables = args; !flags.Changed("limit") && !asJSON {
			filter.Limit = screenRows
		}
		if watch {
			return p.watch(cmd.Context(), filter, asJSON, pause)
		}
		return p.status(cmd.Context(), filter, asJSON, "")
	}
	return cmd
}

func (p *program) status(ctx context.Context, filter admin.Filter, asJSON bool, heading string) error {
	reply, err := p.ask(ctx, admin.Request{Command: "status", Filter: filter}, nil)
	if err != nil {
		return err
	}
	if reply.Status == nil {
		return fmt.Errorf("the answer holds no status (check that --admin names a gateway's socket)")
	}
	if asJSON {
		line, err := json.Marshal(reply.Status)
		if err == nil {
			_, err = fmt.Fprintln(p.stdout, text.Escape(string(line)))
		}
		return err
	}
	screen := bytes.NewBufferString(heading)
	reply.Status.Render(screen, filter.Tables)
	_, err = screen.WriteTo(p.stdout)
	return err
}

// watch outlives a restart of the gateway, once it has had one answer.
func (p *program) watch(ctx context.Context, filter admin.Filter, asJSON bool, pause time.Duration) error {
	for first := true; ctx.Err() == nil; first = false {
		heading := time.Now().Format(time.DateTime) + "\n\n"
		if logs.IsTerminal(p.stdout) {
			heading = clearScreen + heading
		} else if !first {
			heading = "\n" + heading
		}
		if err := p.status(ctx, filter, asJSON, heading); err != nil && first {
			return err
		} else if err != nil && ctx.Err() == nil {
			fmt.Fprintln(p.stderr, text.Escape(err.Error()))
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return nil
}
