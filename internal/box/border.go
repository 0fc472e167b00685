package box

import (
	"fmt"
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
)

// removeLocators keeps a box that has no core port from translating, even if its
// route server announces locators for other boxes.
func removeLocators(c *fib.Changes) {
	for i := range c.Exits {
		c.Exits[i].Locator = netip.Addr{}
	}
	for i := range c.Sets {
		c.Sets[i].Locator = netip.Addr{}
	}
	for i := range c.Targets {
		c.Targets[i].Target.OriginLocator = netip.Addr{}
	}
}

// Warnings names the exits in use that a box without a core port cannot send to.
func (b *Box) Warnings() []string {
	const named = 5
	if !b.isBorder || !b.report.Ready {
		return nil
	}
	var elsewhere []netip.Addr
	for _, table := range b.tables {
		for _, address := range table.ExitsWithPrefixes() {
			if _, here := b.Exit(address); !here {
				elsewhere = append(elsewhere, address)
			}
		}
	}
	if len(elsewhere) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("exits such as %v are behind no edge port, so their packets follow the kernel's routes; add their interfaces to box.edge",
		elsewhere[:min(len(elsewhere), named)])}
}
