// Package version says which build of asnfwd this is.
package version

import (
	"runtime/debug"
	"strings"
)

// release is set by the linker in `make dist` and `make install`.
var release string

// String returns the release, or what the Go toolchain recorded about the
// source, or "devel".
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "devel"
}
