package plan

import (
	"math/rand/v2"
	"net/netip"
	"testing"
)

// smallestTable tries, at every node of the trie, no route and a route to each
// hop. leaves holds the hop of every address.
func smallestTable(leaves []hop, inherited, hops hop) int {
	if len(leaves) == 1 {
		if leaves[0] == inherited {
			return 0
		}
		return 1
	}
	half := len(leaves) / 2
	best := len(leaves)
	for h := range hops {
		size := smallestTable(leaves[:half], h, hops) + smallestTable(leaves[half:], h, hops)
		if h != inherited {
			size++
		}
		best = min(best, size)
	}
	return best
}

func TestAggregationFindsTheSmallestTable(t *testing.T) {
	const depth, hops = 4, 4
	rng := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		var table []entry
		leaves := make([]hop, 1<<depth)
		sparseness := 1 + rng.IntN(6)
		for first := range leaves {
			for bits := range depth + 1 {
				span := len(leaves) >> bits
				if first%span != 0 || rng.IntN(sparseness) != 0 {
					continue
				}
				h := 1 + hop(rng.IntN(hops-1))
				table = append(table, entry{[2]uint64{uint64(first) << (64 - depth)}, uint8(bits), h})
				for i := range span {
					leaves[first+i] = h
				}
			}
		}
		got, want := aggregatedSize(table), smallestTable(leaves, noRoute, hops)
		if got != want {
			t.Fatalf("%v aggregates to %d routes, want %d", table, got, want)
		}
	}
}

func TestAggregationJoinsHostRoutes(t *testing.T) {
	for _, pair := range [][2]string{{"255.255.255.254/32", "255.255.255.255/32"}, {"2001:db8::2/128", "2001:db8::3/128"}} {
		table := []entry{newEntry(netip.MustParsePrefix(pair[0]), firstExit), newEntry(netip.MustParsePrefix(pair[1]), firstExit)}
		got := aggregatedSize(table)
		if got != 1 {
			t.Errorf("%s aggregate to %d routes, want 1", pair, got)
		}
	}
}
