package capture

import (
	"iter"
	"math"
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/flat"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/translate"
)

// Restoring returns the work of a core port.
func Restoring(c *config.Config) Work {
	box := translate.Box{Range: c.Range.Prefix()}
	return func(buf []byte) ([]byte, translate.Counters) {
		packet, counters := box.Restore(buf[translate.Headroom:])
		if counters == 0 {
			return nil, 1 << translate.Plain
		}
		return packet, counters
	}
}

// Translating returns the work of an edge port, on a box that has no exit of
// its own. routes, which may be nil, are what its route server learns.
func Translating(c *config.Config, routes iter.Seq[fib.Route]) (Work, error) {
	table, err := Table(c, routes)
	if err != nil {
		return nil, err
	}
	prefixes := flat.New()
	prefixes.Apply(table.Changes())
	box := translate.Box{Range: c.Range.Prefix(), Protocol: 254, Table: prefixes, Kernel: offline{}}
	if c.Box != nil {
		box.Protocol = c.Box.Protocol
		if c.Box.Format == "option" {
			box.Format = translate.Option
		}
	}
	return func(buf []byte) ([]byte, translate.Counters) {
		r := box.Process(buf, translate.Edge)
		switch r.Verdict {
		case translate.ToLocator:
			return r.Packet, r.Counters
		case translate.Split:
			return nil, 1 << translate.DropTooBig
		}
		return nil, r.Counters
	}, nil
}

// Table returns the table that a box would have, with its Changes yet to take.
func Table(c *config.Config, routes iter.Seq[fib.Route]) (*fib.Table, error) {
	var core fib.CoreOptions
	if c.RouteServer != nil {
		core = fib.CoreOptions{ExitsOnly: c.RouteServer.ExitsOnly, MaxRoutes: c.RouteServer.MaxRoutes}
	}
	table := fib.New(fib.Options{Range: c.Range, Core: &core, Record: true})
	if c.Box != nil {
		table.SetNative(c.Box.Native)
		table.SetStatic(c.Box.Static)
	}
	if routes != nil {
		for route := range routes {
			table.Apply(route)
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
