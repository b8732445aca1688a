package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"time"

	"github.com/linkset-gw/linkset/cli"
	"github.com/linkset-gw/linkset/internal/demo"
)

func demoCommand() cli.Command {
	var duration time.Duration
	return cli.Command{
		Name:    "demo",
		Summary: "Place ISUP calls through a gateway on loopback, without root",
		Flags: func(fs *flag.FlagSet) {
			fs.DurationVar(&duration, "duration", 3*time.Second, "how long to place calls")
		},
		Run: func(ctx context.Context, args []string, stdout io.Writer) error {
			if len(args) > 0 {
				return fmt.Errorf("demo takes no arguments (remove %q)", args[0])
			}
			if duration <= 0 {
				return fmt.Errorf("--duration: %v is no time to place calls in (try 3s)", duration)
			}
			return demo.Run(ctx, stdout, duration)
		},
	}
}
