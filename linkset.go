// Package linkset embeds the gateway in a Go program: describe it in a
// [Config], open it with [New] and serve with [Gateway.Run].
//
// Package handler describes the upper layers that a gateway serves. A program
// that also wants the flags, config file and subcommands of the gateway binary
// calls package cli in place of this one.
package linkset

import (
	"context"
	"errors"
)

// Gateway is one SCTP endpoint with its handlers. Any goroutine may call its
// methods.
type Gateway struct{}

// New opens the interfaces, starts the handlers and takes the ports.
func New(Config) (*Gateway, error) { return nil, errors.ErrUnsupported }

// Run serves until ctx ends.
func (g *Gateway) Run(context.Context) error { return errors.ErrUnsupported }

// Ready is closed once Run has started the shards.
func (g *Gateway) Ready() <-chan struct{} { return nil }

// Reload applies a new configuration, whole or not at all.
func (g *Gateway) Reload(Config) error { return errors.ErrUnsupported }

// UDPPort returns the local encapsulation port, or zero on other back ends.
func (g *Gateway) UDPPort() uint16 { return 0 }

// Close stops the gateway at once.
func (g *Gateway) Close() error { return nil }
