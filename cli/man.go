package cli

import (
	"fmt"
	"runtime"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/linkset-gw/linkset/internal/version"
)

func (p *program) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Show the version", Args: between(0, 0),
		RunE: func(*cobra.Command, []string) error {
			_, err := fmt.Fprintf(p.stdout, "%s: Linkset %s, %s, %s/%s\n", p.name, version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}

func (p *program) manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man", Short: "Write the manual page", Args: between(0, 0),
		Example: p.examples("Read it", "man | man -l -"),
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprint(p.stdout, manPage(cmd.Root()))
			return err
		},
	}
}

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n.", "\n\\&.")

// roff collects a manual page.
type roff struct{ strings.Builder }

// add writes a macro, and then a text that it applies to.
func (r *roff) add(macro, text string) {
	r.WriteString(macro + roffEscapes.Replace("\n"+strings.TrimSpace(text)) + "\n")
}

func (r *roff) item(term, meaning string) {
	r.add(".TP\n.B", term)
	r.add(`\&\c`, meaning)
}

func (r *roff) flags(cmd *cobra.Command) {
	cmd.NonInheritedFlags().VisitAll(func(f *pflag.Flag) {
		if f.Name == "help" {
			return
		}
		value, usage := pflag.UnquoteUsage(f)
		term := "--" + f.Name + " " + value
		if f.Shorthand != "" {
			term = "-" + f.Shorthand + ", " + term
		}
		r.item(term, usage)
	})
}

func (r *roff) examples(cmd *cobra.Command) {
	if cmd.Example != "" {
		r.add(".PP\n.EX", strings.ReplaceAll(cmd.Example, "\n  ", "\n"))
		r.WriteString(".EE\n")
	}
}

// manPage puts the help of every command on one page.
func manPage(root *cobra.Command) string {
	var r roff
	fmt.Fprintf(&r, ".TH %q 8 \"\" \"Linkset %s\"\n", strings.ToUpper(root.Name()), version.String())
	r.add(".SH NAME", root.Name()+" - "+root.Short)
	r.add(".SH SYNOPSIS", root.UseLine())
	r.add(".br", root.Name()+" COMMAND [flags]")
	r.add(".SH DESCRIPTION", root.Long)
	r.WriteString(".SH OPTIONS\n")
	r.flags(root)
	r.WriteString(".SH COMMANDS\n")
	for _, cmd := range root.Commands() {
		if cmd.IsAvailableCommand() {
			r.add(".SS", cmd.CommandPath()+strings.TrimPrefix(cmd.Use, cmd.Name()))
			r.add(`\&\c`, cmd.Short+".\n"+cmd.Long)
			r.flags(cmd)
			r.examples(cmd)
		}
	}
	r.WriteString(".SH SIGNALS\n")
	r.item("SIGHUP", "Apply the config file again, whole or not at all.")
	r.item("SIGTERM, SIGINT", "Shut the associations down gracefully and exit. A second signal aborts them.")
	r.add(".SH EXIT STATUS", "0 after success or a graceful stop, 2 after a mistake in the form of the command line, and 1 after any other error.")
	r.WriteString(".SH EXAMPLES\n")
	r.examples(root)
	return r.String()
}
