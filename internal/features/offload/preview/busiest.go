package preview

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
)

// assumed stands for the traffic of zipf in a Result.
const assumed = "zipf"

// zipf makes up traffic by Zipf's law: the prefixes are shuffled, and a random
// address of the nth gets 1/n of the first one's bytes. It is the same every time.
func zipf(table *fib.Table, everything netip.Prefix) []optimizer.Flow {
	const busiest = 1e9
	random := rand.New(rand.NewPCG(1, 1))
	ranks, traffic := random.Perm(table.Len()), make([]optimizer.Flow, 0, table.Len())
	for p := range table.Within(everything) {
		first, last := p.Addr().As16(), view.Last(p).As16()
		for i := range first {
			if first[i] != last[i] {
				first[i] |= last[i] & byte(random.Uint32())
			}
		}
		traffic = append(traffic, optimizer.Flow{To: netip.AddrFrom16(first).Unmap(), Bytes: busiest / float64(1+ranks[len(traffic)])})
	}
	return traffic
}

// busyPrefix is a prefix of the table, with the traffic that it is the longest match for.
type busyPrefix struct {
	prefix netip.Prefix
	exit   netip.Addr
	bytes  float64
	rank   int
}

// ranking has the prefixes with traffic, in address order. It stands for the usual
// way to offload, which is to install the busiest prefixes as they are.
type ranking []busyPrefix

func rank(table *fib.Table, traffic []optimizer.Flow) ranking {
	slices.SortFunc(traffic, func(a, b optimizer.Flow) int { return a.To.Compare(b.To) })
	all := make(ranking, 0, table.Len())
	var open []int // the prefixes around the current address, as indexes of all
	advance := func(to netip.Addr) {
		for ; len(traffic) > 0 && (!to.IsValid() || traffic[0].To.Less(to)); traffic = traffic[1:] {
			for len(open) > 0 && !all[open[len(open)-1]].prefix.Contains(traffic[0].To) {
				open = open[:len(open)-1]
			}
			if len(open) > 0 {
				all[open[len(open)-1]].bytes += traffic[0].Bytes
			}
		}
	}
	for e := range table.All() {
		advance(e.Prefix.Addr())
		open, all = append(open, len(all)), append(all, busyPrefix{prefix: e.Prefix, exit: e.Exit})
	}
	advance(netip.Addr{})
	all = slices.DeleteFunc(all, func(p busyPrefix) bool { return p.bytes == 0 })
	order := make([]int, 0, len(all))
	for i := range all {
		all[i].rank = len(all) // A discard is never installed.
		if all[i].exit.IsValid() {
			order = append(order, i)
		}
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Or(cmp.Compare(all[b].bytes, all[a].bytes), a-b) })
	for rank, i := range order {
		all[i].rank = rank
	}
	return all
}

// take returns the bytes that the n busiest prefixes would lead to the right exit,
// and those of longer prefixes that they would capture for a wrong one.
func (r ranking) take(n int) (right, wrong float64) {
	var installed []busyPrefix
	for _, p := range r {
		for len(installed) > 0 && !installed[len(installed)-1].prefix.Contains(p.prefix.Addr()) {
			installed = installed[:len(installed)-1]
		}
		if p.rank < min(n, len(r)) {
			installed = append(installed, p)
		}
		switch {
		case len(installed) == 0:
		case installed[len(installed)-1].exit == p.exit:
			right += p.bytes
		default:
			wrong += p.bytes
		}
	}
	return right, wrong
}
