// Cdr writes a call detail record for each ISUP call in an M3UA feed, such as
// the copy of its traffic that an STP sends to a monitor. It is a module of its
// own, which embeds the gateway around one pooled handler and so has its flags,
// config file, metrics and subcommands:
//
//	cdr --iface eth1 --cdr-file calls.csv
package main

import (
	"cmp"
	"flag"

	"github.com/linkset-gw/linkset/cli"
	"github.com/linkset-gw/linkset/handler"
)

// config is the "cdr" section of the config file.
type config struct {
	File string `yaml:"file"`
}

func main() {
	cli.Main(cli.Plugin[config]{
		Name: "cdr", Port: 2905,
		Flags: func(fs *flag.FlagSet) func(*config) {
			file := fs.String("cdr-file", "", "CSV `file` to append to (default calls.csv)")
			return func(c *config) { c.File = cmp.Or(*file, c.File, "calls.csv") }
		},
		New: func(c config, _ cli.Env) (handler.Handler, error) { return newHandler(c.File), nil },
	})
}
