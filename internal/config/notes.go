package config

import (
	"fmt"
	"slices"
	"strings"
)

// Notes lists what may be wrong with a valid configuration, depending on
// how other machines are set up.
func (c *Config) Notes() []string {
	const harm = "or the route server's calls reach the router beside it, which resets its own session"
	notes := []string{}
	for _, s := range c.sections {
		if noter, ok := s.(Noter); ok {
			notes = append(notes, noter.Notes(c)...)
		}
	}
	if c.RouteServer == nil && len(c.BGP.Neighbors) > 0 && !c.BGP.Listen.IsValid() {
		notes = append(notes, "this box takes no calls; if it is a sidecar, its entry on each route server must have \"passive: true\", "+harm)
	}
	// A border with a sidecar has both roles, since the sidecar needs its locators.
	if !slices.ContainsFunc(c.BGP.Neighbors, func(n Neighbor) bool { return n.Feed && n.Core }) {
		return notes
	}
	var called []string
	for _, n := range c.BGP.Neighbors {
		if n.Box && !n.Passive && n.Port == bgpPort {
			called = append(called, n.Address.String())
		}
	}
	if called != nil {
		notes = append(notes, fmt.Sprintf("any box of %s that is a border's sidecar must have \"passive: true\", %s", strings.Join(called, ", "), harm))
	}
	return notes
}
