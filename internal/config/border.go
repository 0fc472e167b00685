package config

import (
	"slices"

	"github.com/asnfwd/asnfwd/translate"
)

// IsBorder reports whether there is a box without a core port. Such a box
// translates nothing, and so has no use for locators.
func (b *Box) IsBorder() bool { return b != nil && len(b.Core) == 0 }

// checkWithoutCore refuses the settings that only a box that translates could honor.
func (b *Box) checkWithoutCore(section Value) {
	const remedy = "name the interfaces toward the core, as in \"core: [eth1]\""
	_, routed := translate.Formats()[b.Format]
	switch {
	case !b.IsBorder():
	case len(b.Static) > 0:
		section.At("static").Failf("no core port, so nothing can be translated; remove it, or %s", remedy)
	case !routed:
		section.At("format").Failf("no core port, which %s needs; %s", b.Format, remedy)
	}
}

// HasRouterBeside reports whether the daemon is a border with an iBGP feed. That feed
// is taken for the FRR or BIRD on the same machine, which holds the eBGP sessions.
func (c *Config) HasRouterBeside() bool {
	return slices.ContainsFunc(c.BGP.Neighbors, func(n Neighbor) bool { return n.Beside })
}

// UsesLocators reports whether the daemon announces locators or translates to them.
func (c *Config) UsesLocators() bool {
	if c.RouteServer != nil {
		return !c.RouteServer.NoLocators
	}
	return !c.Box.IsBorder()
}
