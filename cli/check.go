package cli

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/linkset-gw/linkset/internal/hostcheck"
	"github.com/linkset-gw/linkset/internal/node"
	"github.com/linkset-gw/linkset/internal/text"
)

// anyInterface stands in while a file is checked that leaves the interfaces to
// the command line.
const anyInterface = "(from --iface)"

func (p *program) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check [FILE]", Short: "Check a config file, this host, or both", Args: between(0, 1),
		Long: `Takes the gateway's own flags and starts nothing. A file is checked on its own,
so that any machine will do. The host is examined when there is no file, or with
--iface or --host; each finding comes with the command that cures it. The exit
status is 1 if the gateway would not start.`,
		Example: p.examples(
			"Validate a file", "check --config gateway.yaml",
			"Examine the host and an interface", "check --iface eth1"),
	}
	host := cmd.Flags().Bool("host", false, "examine this host for the file's interfaces too")
	flags := p.addGatewayFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			if flags.set.Changed("config") {
				return usagef("two config files (name one, with --config or without)")
			}
			_ = flags.set.Set("config", args[0]) // any string will do
		}
		return p.check(flags, *host || flags.set.Changed("iface") || !flags.set.Changed("config"))
	}
	return cmd
}

func (p *program) check(flags *gatewayFlags, host bool) error {
	file, err := p.load(flags)
	if err != nil {
		return err
	}
	unnamed := len(file.Interfaces) == 0
	if unnamed && file.IO != "udp" {
		file.Interfaces = []string{anyInterface}
	}
	s, err := p.settle(file, nil)
	if err != nil {
		return err
	}
	if file.Path() != "" {
		p.summarize(s)
	}
	if !host {
		return nil
	}
	c := s.config
	if unnamed {
		c.Interfaces = nil
	}
	facts, err := hostcheck.Gather(c.Interfaces)
	if err != nil {
		return err
	}
	return p.report(hostcheck.Judge(facts, hostcheck.Plan{IO: cmp.Or(c.IO, "auto"), Shards: cmp.Or(c.Shards, node.DefaultShards()), Ports: c.Ports()}))
}

// summarize says how the file was understood.
func (p *program) summarize(s *settings) {
	c := s.config
	lines := []string{s.file.Path() + ": ok", "  interfaces " + cmp.Or(strings.Join(c.Interfaces, ", "), "lo")}
	for _, l := range c.Listeners {
		lines = append(lines, fmt.Sprintf("  port %d: %s, RTO %v to %v", l.Port, c.Names[l.Handler], l.Params.RTOMin, l.Params.RTOMax))
	}
	for _, peer := range c.Peers {
		line := fmt.Sprintf("  peer %s: %v", peer.Name, peer.Addrs)
		if peer.Connect {
			line += fmt.Sprintf(", we connect to port %d for %s", peer.Port, c.Names[peer.Handler])
		}
		lines = append(lines, line)
	}
	switch {
	case c.PeersOnly:
		lines = append(lines, "  other peers: none get in")
	case len(c.Allow) > 0:
		lines = append(lines, fmt.Sprintf("  other peers: from %v", c.Allow))
	default:
		lines = append(lines, "  other peers: from the interfaces' subnets")
	}
	for _, line := range lines {
		fmt.Fprintln(p.stdout, text.Escape(line))
	}
}

func (p *program) report(findings []hostcheck.Finding) error {
	var failed []string
	w := tabwriter.NewWriter(p.stdout, 0, 0, 2, ' ', 0)
	for _, f := range findings {
		fmt.Fprintf(w, "%s\t%s\t%s\n", f.Grade, text.Escape(f.Topic), text.Escape(f.Detail))
		if f.Cure != "" {
			fmt.Fprintf(w, "\t\tcure: %s\n", text.Escape(f.Cure))
		}
		if f.Grade == hostcheck.Fail {
			failed = append(failed, f.Topic)
		}
	}
	if err := w.Flush(); err != nil || len(failed) == 0 {
		return err
	}
	return fmt.Errorf("the gateway would not start here: %s (run the commands above as root)", strings.Join(failed, ", "))
}
