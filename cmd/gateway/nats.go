package main

import (
	"cmp"
	"flag"

	"github.com/linkset-gw/linkset/cli"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/nats"
)

func natsPlugin() cli.Plugin[nats.Config] {
	return cli.Plugin[nats.Config]{
		Name: "nats",
		Flags: func(fs *flag.FlagSet) func(*nats.Config) {
			url := fs.String("nats", "", "`URL` of the nats handler's server (default $NATS_URL, or nats://127.0.0.1:4222)")
			return func(c *nats.Config) { c.URL = cmp.Or(*url, c.URL) }
		},
		New: func(c nats.Config, env cli.Env) (handler.Handler, error) {
			h, err := nats.New(c)
			if err != nil || len(c.AS) == 0 {
				return h, err
			}
			relay, err := env.Handler("m3ua")
			if err != nil {
				return nil, err
			}
			return h, h.ServeAS(relay.(*m3ua.Handler))
		},
	}
}
