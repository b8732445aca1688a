// Command gateway is the Linkset signaling gateway with its built-in handlers.
package main

import (
	"github.com/linkset-gw/linkset/cli"
	"github.com/linkset-gw/linkset/handler/discard"
	"github.com/linkset-gw/linkset/handler/echo"
)

func main() {
	cli.Main(m3uaPlugin(), cli.Handler("echo", echo.New()), cli.Handler("discard", discard.New()), natsPlugin(), demoCommand())
}
