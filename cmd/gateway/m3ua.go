package main

import (
	"github.com/linkset-gw/linkset/cli"
	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/m3ua"
)

func m3uaPlugin() cli.Plugin[m3ua.Config] {
	return cli.Plugin[m3ua.Config]{
		Name: "m3ua",
		Port: 2905,
		New: func(c m3ua.Config, env cli.Env) (handler.Handler, error) {
			if !env.File {
				c = m3ua.DefaultConfig()
			}
			if err := checkM3UA(&c, env); err != nil {
				return nil, err
			}
			return m3ua.New(c)
		},
		Reload: func(h handler.Handler, c m3ua.Config, env cli.Env) (func(), error) {
			if err := checkM3UA(&c, env); err != nil {
				return nil, err
			}
			return h.(*m3ua.Handler).Prepare(c)
		},
	}
}

// checkM3UA compares the section with the rest of the file.
func checkM3UA(c *m3ua.Config, env cli.Env) error {
	if c.DynamicPeers && !env.Dynamic {
		return keyError{[]string{"dynamic-peers"}, `SCTP lets no unnamed peer this far (add "dynamic-peers: true" or an "allow" list at the top level)`}
	}
	return c.CheckPeers(env.Peers)
}

// keyError is a fault at a key of a handler's section.
type keyError struct {
	path    []string
	problem string
}

func (e keyError) Error() string     { return e.problem }
func (e keyError) KeyPath() []string { return e.path }
