package config

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
)

// Ranges returns the locator range of each family that is on, IPv4's first.
func (c *Config) Ranges() []fib.Range {
	if c.IPv6() {
		return []fib.Range{c.Range, c.Range6}
	}
	return []fib.Range{c.Range}
}

// Within returns the section with only the prefixes of a range's family.
func (b Box) Within(r fib.Range) Box {
	foreign := func(p netip.Prefix) bool { return p.Addr().Is6() != r.Prefix().Addr().Is6() }
	b.Native, b.Static = slices.DeleteFunc(slices.Clone(b.Native), foreign), maps.Clone(b.Static)
	maps.DeleteFunc(b.Static, func(p netip.Prefix, _ uint32) bool { return foreign(p) })
	return b
}
