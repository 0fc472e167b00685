package rib

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

func TestEachPathNamesTheRuleThatItLostOn(t *testing.T) {
	short, other := []uint32{100, 7}, []uint32{200, 7}
	table := New(fib.DefaultRange())
	table.SetHops(map[netip.Addr]HopState{exit(8): {Verdict: Unresolved}})
	for n, a := range map[byte]*wire.Attrs{
		1: by(1, short, med(20)),
		2: by(2, short, med(10)),
		3: by(3, other),
		4: by(4, other, func(a *wire.Attrs) { a.Origin = wire.OriginIncomplete }),
		5: by(5, []uint32{300, 8, 7}),
		6: by(6, short, localPref(90)),
		7: by(7, short, localPref(900), tagged(wire.LongLivedStale)),
		8: by(8, short, localPref(900)),
	} {
		put(table, source(n), somePrefix, a, 0)
	}
	explain := func() string {
		var words []string
		ranked := table.Ranked(table.Index().Find(somePrefix))
		for i, p := range ranked {
			words = append(words, fmt.Sprintf("%d:%s", p.NextHop().As4()[3], table.LostOn(ranked, i)))
		}
		return strings.Join(words, " ")
	}
	const rest = " 4:origin 5:as_path 6:local_pref 7:long_lived_stale 8:next_hop"
	got := explain()
	if got != "2: 1:med 3:router_id"+rest {
		t.Errorf("got %s", got)
	}
	put(table, source(9), somePrefix, by(9, other), ByEBGP)
	got = explain()
	if got != "9: 2:ebgp 1:med 3:ebgp"+rest {
		t.Errorf("with a path from outside: got %s", got)
	}
}
