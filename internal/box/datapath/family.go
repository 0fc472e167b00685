package datapath

import (
	"net/netip"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// The indexes of the address families in a list that has an entry for each.
const (
	ipv4 = iota
	ipv6
	families
)

func familyOf(a netip.Addr) int {
	if a.Is6() {
		return ipv6
	}
	return ipv4
}

// family is what a datapath has once for each address family that is on.
// Ports, links, exits and lanes are common to both.
type family struct {
	index    int
	locators netip.Prefix
	table    *fwdtable.Table
	watcher  *kernel.Watcher
	// interior belongs to the goroutine that reads routes.
	interior kernel.Interior
	// discards is nil while there is no interior discard route.
	discards atomic.Pointer[kernel.Discards]
	// originLocator is any origin locator in use, or nil. It serves to test the kernel's
	// routes.
	originLocator atomic.Pointer[netip.Addr]

	// survey is guarded by Datapath.mu, and published is a copy for those without the lock.
	survey    kernel.Survey
	published atomic.Pointer[kernel.Survey]
}

func (o Options) ipv6() bool { return o.Range6 != fib.Range{} }

func newFamilies(o Options) []*family {
	all := []*family{{index: ipv4, locators: o.Range.Prefix()}}
	if o.ipv6() {
		all = append(all, &family{index: ipv6, locators: o.Range6.Prefix()})
	}
	for _, f := range all {
		f.interior.Locators = f.locators
	}
	return all
}

// family returns the state of an address's family, which must be on.
func (d *Datapath) family(a netip.Addr) *family { return d.families[familyOf(a)] }

// naming returns the name of an activity or a warning for this family, so that the names
// of the two families differ.
func (f *family) naming(text string) string {
	if f.index == ipv6 {
		return "IPv6: " + text
	}
	return text
}

// tableExits returns the exits of every table, in order.
func (d *Datapath) tableExits() (exits []netip.Addr) {
	for _, f := range d.families {
		exits = append(exits, f.table.Exits()...)
	}
	return exits
}
