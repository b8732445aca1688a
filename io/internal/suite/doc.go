// Package suite holds the tests that every back end must pass. The far end is
// always the kernel's own IP stack, so that it judges what we put on the wire.
package suite
