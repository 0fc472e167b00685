package config

import (
	"path"
	"slices"
	"strings"
)

// maxPortName is IFNAMSIZ less its final zero.
const maxPortName = 15

// Ports reads interface names and patterns, none of which may be among the other side's.
func (v Value) Ports(otherSide []string) []string {
	var out []string
	for _, item := range v.Words() {
		name := item.text
		_, malformed := path.Match(name, "")
		switch {
		case len(name) > maxPortName && !IsPattern(name) || strings.ContainsAny(name, "/: "):
			item.Failf("%s is not an interface name; use names from \"ip link\", as in [eth0, eth1]", Quote(name))
		case IsPattern(name) && malformed != nil:
			item.Failf("%s is not a valid pattern; use *, ? and ranges as a shell does, as in \"eth[0-3].*\"", Quote(name))
		case slices.Contains(otherSide, name):
			item.Failf("%s is both an edge port and a core port; keep it in one list", Quote(name))
		case !slices.Contains(out, name):
			out = append(out, name)
		}
	}
	return out
}

// IsPattern reports whether an entry of a list of ports has a wildcard.
func IsPattern(entry string) bool { return strings.ContainsAny(entry, "*?[") }

// Matches reports whether any entry of a list of ports stands for an interface name.
func Matches(entries []string, name string) bool {
	return slices.ContainsFunc(entries, func(entry string) bool {
		if !IsPattern(entry) || entry == name {
			return entry == name
		}
		// A shell negates a range with !, and package path with ^.
		matches, _ := path.Match(strings.ReplaceAll(entry, "[!", "[^"), name)
		return matches
	})
}

// WithVirtualPorts returns the box with its VirtualCore among the core ports, as a
// running datapath has it.
func (b Box) WithVirtualPorts() Box {
	b.Core = slices.Concat(b.Core, b.VirtualCore)
	return b
}
