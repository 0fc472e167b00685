package view

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

func TestExitOfAPrefixIsThatOfEachOfItsAddresses(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	exits := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("203.0.113.1")}
	prefix := func(shortest int) netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 51, byte(random.IntN(4)), byte(random.IntN(256))}), shortest+random.IntN(33-shortest)).Masked()
	}
	for range 20 {
		table, filtered := fib.New(fib.Options{}), prefix(26)
		v := New(table, Limits{Exits: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, Filtered: []netip.Prefix{filtered}})
		for range 600 {
			table.Apply(fib.Route{Prefix: prefix(24), Discard: random.IntN(30) == 0, Offers: []fib.Offer{{Exit: exits[random.IntN(1+random.IntN(4))]}}})
		}
		for range 300 {
			p, hops := prefix(24), map[optimizer.Hop]bool{}
			var want optimizer.Hop
			for a := p.Addr(); p.Contains(a); a = a.Next() {
				want = optimizer.Box
				e, _ := table.Lookup(a)
				if e.Exit != exits[3] && !filtered.Contains(a) {
					want = v.Hop(e.Exit)
				}
				hops[want] = true
			}
			if len(hops) > 1 {
				want = optimizer.Box
			}
			got := v.Exit(p)
			if got != want {
				t.Fatalf("%v leads to hop %d, and its addresses to %v", p, got, hops)
			}
		}
	}
}
