// Package version tells which release of Linkset a program holds.
package version

import "runtime/debug"

const module = "github.com/linkset-gw/linkset"

// release is set by a packager with
// -ldflags "-X github.com/linkset-gw/linkset/internal/version.release=1.2.3".
var release string

// String returns the release, or else the module's version as the Go command
// recorded it.
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && m.Version != "" && m.Version != "(devel)" {
				return m.Version
			}
		}
	}
	return "devel"
}
