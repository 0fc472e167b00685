package preview

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
)

// verify checks the routes with plain lookups, which share nothing with the
// optimizer, and returns the bytes that they lead to an exit. Neither table's
// answer can change but where one of their prefixes starts or has just ended, so
// looking at those addresses is looking at every address.
func verify(table *fib.Table, v *view.View, routes []optimizer.Route, traffic []optimizer.Flow) (carried float64, err error) {
	var router bart.Table[netip.Addr]
	for _, r := range routes {
		if !v.Allows(r.Prefix) {
			return 0, fmt.Errorf("the route %s lies in a prefix of ours, or overlaps the locator range", r.Prefix)
		}
		router.Insert(r.Prefix, v.Address(r.Hop))
	}
	var last netip.Addr
	check := func(p netip.Prefix) {
		for _, a := range [...]netip.Addr{p.Addr(), view.Last(p).Next()} {
			if a == last {
				continue
			}
			last = a
			exit, _ := router.Lookup(a)
			if exit.IsValid() {
				want, _ := table.Lookup(a)
				if !slices.Equal(table.Ways(want.Target), []netip.Addr{exit}) {
					err = fmt.Errorf("%s would leave by %s, which is not its exit", a, exit)
				}
			}
		}
	}
	for e := range table.All() {
		check(e.Prefix)
	}
	for _, r := range routes {
		check(r.Prefix)
	}
	for _, f := range traffic {
		exit, _ := router.Lookup(f.To)
		if exit.IsValid() {
			carried += f.Bytes
		}
	}
	return carried, err
}
