// Command bench compares Linkset with other SCTP stacks, in network namespaces of
// its own. "bench load" is its load generator, for use against any SCTP echo
// server or M3UA gateway. docs/performance.md describes both.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
)

// errUsage is returned once the flag package has explained a mistake.
var errUsage = errors.New("usage")

func main() {
	switch err := dispatch(os.Args[1:]); {
	case err == nil, errors.Is(err, flag.ErrHelp):
	case errors.Is(err, errUsage):
		os.Exit(2)
	default:
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func dispatch(args []string) error {
	if len(args) == 0 || strings.HasPrefix(args[0], "-") {
		return compare(args)
	}
	switch args[0] {
	case "load":
		return loadCommand(args[1:])
	// The comparison starts this program again for these parts.
	case "bare":
		return bareCommand(args[1:])
	case "nats":
		return natsCommand(args[1:])
	case "memory":
		return memoryCommand(args[1:])
	}
	return fmt.Errorf("no command is named %q (run bench, or bench load)", args[0])
}

// parse reads a command's flags, and refuses anything else.
func parse(flags *flag.FlagSet, args []string) error {
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		return err
	case err != nil:
		return errUsage
	case flags.NArg() > 0:
		return fmt.Errorf("%s takes only flags, not %q", flags.Name(), flags.Arg(0))
	}
	return nil
}

// interrupted returns a context that the first SIGINT or SIGTERM ends. The second
// ends the process.
func interrupted() (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
