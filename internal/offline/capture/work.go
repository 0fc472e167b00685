package capture

import (
	"iter"
	"math"
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/translate"
)

// byFamily gives each packet to the box of its family, with that box's headroom.
func byFamily(boxes []translate.Box, work func(*translate.Box, []byte) ([]byte, translate.Counters)) Work {
	return func(buf []byte) ([]byte, translate.Counters) {
		for i := range boxes {
			b := &boxes[i]
			if b.Range.Addr().Is6() == is6(buf[translate.MaxHeadroom:]) {
				return work(b, buf[translate.MaxHeadroom-b.Headroom():])
			}
		}
		return nil, 0
	}
}

// Restoring returns the work of a core port.
func Restoring(c *config.Config) Work {
	var boxes []translate.Box
	for _, r := range c.Ranges() {
		boxes = append(boxes, c.Box.Logic(r))
	}
	return byFamily(boxes, func(b *translate.Box, buf []byte) ([]byte, translate.Counters) {
		packet, counters := b.Restore(buf[b.Headroom():])
		if counters == 0 {
			return nil, 1 << translate.Plain
		}
		return packet, counters
	})
}

// Translating returns the work of an edge port, on a box that has no exit of
// its own. routes, which may be nil, are what its route server learns.
func Translating(c *config.Config, routes iter.Seq[fib.Route]) (Work, error) {
	var boxes []translate.Box
	for _, r := range c.Ranges() {
		table, err := Table(c, r, routes)
		if err != nil {
			return nil, err
		}
		prefixes := fwdtable.New()
		if r == c.Range6 {
			prefixes = fwdtable.New6(r.Prefix())
		}
		prefixes.Apply(table.Changes())
		box := c.Box.Logic(r)
		box.Table, box.Kernel = prefixes, offline{}
		boxes = append(boxes, box)
	}
	return byFamily(boxes, func(b *translate.Box, buf []byte) ([]byte, translate.Counters) {
		r := b.Process(buf, translate.Edge)
		switch r.Verdict {
		case translate.ToLocator:
			return r.Packet, r.Counters
		case translate.Split:
			return nil, 1 << translate.DropTooBig
		}
		return nil, r.Counters
	}), nil
}

// Table returns the table that a box would have for the family of a range. Its Changes
// have not been collected yet.
func Table(c *config.Config, r fib.Range, routes iter.Seq[fib.Route]) (*fib.Table, error) {
	var core fib.CoreOptions
	if c.RouteServer != nil {
		core = fib.CoreOptions{ExitsOnly: c.RouteServer.ExitsOnly, MaxRoutes: c.RouteServer.MaxRoutes}
	}
	table := fib.New(fib.Options{Range: r, Core: &core, Record: true})
	if c.Box != nil {
		box := c.Box.Within(r)
		table.SetNative(box.Native)
		table.SetStatic(box.Static)
	}
	if routes != nil {
		for route := range routes {
			if c.RangeOf(route.Prefix.Addr()) == r {
				table.Apply(route)
			}
		}
	}
	locators, err := table.CoreChanges()
	for _, locator := range locators {
		table.SetLocator(locator)
	}
	return table, err
}

// offline is a machine with no address, whose every route leads into the core.
type offline struct{}

func (offline) Local(netip.Addr) bool { return false }

func (offline) Route(netip.Addr) (translate.Side, int) { return translate.Core, math.MaxUint16 }
