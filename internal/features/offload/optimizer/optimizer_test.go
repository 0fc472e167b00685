package optimizer

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// world is a small block of addresses with a random table and traffic. Its methods
// are the slow, plain model that the optimizer is held to.
type world struct {
	block    netip.Prefix
	prefixes []netip.Prefix // every one at or inside the block
	table    []Route
	traffic  []Flow
}

func newWorld(random *rand.Rand, hostBits, routes int) *world {
	base := netip.MustParseAddr([]string{"198.51.0.0", "2001:db8::"}[random.IntN(2)])
	w := &world{block: netip.PrefixFrom(base, base.BitLen()-hostBits)}
	for a := base; w.block.Contains(a); a = a.Next() {
		for bits := w.block.Bits(); bits <= a.BitLen(); bits++ {
			p := netip.PrefixFrom(a, bits)
			if p == p.Masked() {
				w.prefixes = append(w.prefixes, p)
			}
		}
		w.traffic = append(w.traffic, Flow{a, float64(random.IntN(3) * random.IntN(50))})
	}
	hops := []Hop{Box, Box, Filtered, Native, Reserved}
	for range 8 {
		hops = append(hops, FirstExit, FirstExit+1, FirstExit+Hop(random.IntN(3)))
	}
	for _, i := range random.Perm(len(w.prefixes))[:routes] {
		w.table = append(w.table, Route{w.prefixes[i], hops[random.IntN(len(hops))]})
	}
	return w
}

func (w *world) newTable() *Table {
	t := NewTable(netip.MustParsePrefix(map[bool]string{true: "11.0.0.0/8", false: "fd0b::/64"}[w.block.Addr().Is4()]), 0)
	for _, r := range w.table {
		t.Add(r.Prefix, r.Hop)
	}
	return t
}

func longestMatch(routes []Route, a netip.Addr) Hop {
	var best Route
	for _, r := range routes {
		if r.Prefix.Contains(a) && r.Prefix.Bits() > best.Prefix.Bits() {
			best = r
		}
	}
	return best.Hop
}

func (w *world) exit(a netip.Addr) Hop {
	if slices.ContainsFunc(w.table, func(r Route) bool { return r.Prefix.Contains(a) && r.Hop != Box && !r.Hop.IsExit() }) {
		return Box
	}
	return longestMatch(w.table, a)
}

func (w *world) allows(p netip.Prefix) bool {
	return p.Bits() >= w.block.Bits() && !slices.ContainsFunc(w.table, func(r Route) bool {
		return r.Prefix.Overlaps(p) && (r.Hop == Reserved || r.Hop == Native && r.Prefix.Bits() <= p.Bits())
	})
}

// carried returns the bytes that some routes lead to an exit, or -1 if any is wrong.
func (w *world) carried(routes []Route) (bytes float64) {
	for _, f := range w.traffic {
		hop := longestMatch(routes, f.To)
		if hop != Box {
			if hop != w.exit(f.To) {
				return -1
			}
			bytes += f.Bytes
		}
	}
	return bytes
}

// bruteForce tries every way to add up to budget routes, from the prefixes after first.
func (w *world) bruteForce(routes []Route, first, budget int) float64 {
	best := w.carried(routes)
	for i := first; i < len(w.prefixes) && budget > 0; i++ {
		if !w.allows(w.prefixes[i]) {
			continue
		}
		for _, hop := range []Hop{Box, FirstExit, FirstExit + 1, FirstExit + 2} {
			best = max(best, w.bruteForce(append(routes, Route{w.prefixes[i], hop}), i+1, budget-1))
		}
	}
	return best
}

func (w *world) check(t *testing.T, routes []Route, budget int) float64 {
	t.Helper()
	bytes := w.carried(routes)
	if bytes < 0 || len(routes) > budget || slices.ContainsFunc(routes, func(r Route) bool { return !w.allows(r.Prefix) }) {
		t.Fatalf("for the table %v and a budget of %d, the routes %v are wrong, too many or forbidden", w.table, budget, routes)
	}
	return bytes
}

func TestChoiceOnASmallTableEqualsBruteForce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 120 {
		w, budget := newWorld(random, 3, 2+random.IntN(7)), 1+i%3
		if i%20 == 0 {
			budget = 4
		}
		s := NewProblem(w.newTable(), w.traffic).Choose(budget)
		got, want := w.check(t, s.Routes, budget), w.bruteForce(nil, 0, budget)
		if got != want || s.Bytes != got {
			t.Fatalf("table %v, traffic %v, budget %d: %v carries %v and claims %v; the best is %v", w.table, w.traffic, budget, s.Routes, got, s.Bytes, want)
		}
	}
}

func TestPricingIsExactAndCloseToTheBest(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	var priced, best float64
	for range 200 {
		w, budget := newWorld(random, 8, 20+random.IntN(80)), 1+random.IntN(50)
		p := NewProblem(w.newTable(), w.traffic)
		got, want := w.check(t, p.solution(p.byPrice(budget, uniform)).Routes, budget), w.check(t, p.Choose(budget).Routes, budget)
		if got > want {
			t.Fatalf("pricing carries %v, more than the best, %v", got, want)
		}
		priced, best = priced+got, best+want
		for _, point := range p.Curve(4) {
			most := p.Choose(point.Routes).Bytes
			if point.Bytes < most*0.998 || point.Bytes > most*1.001 {
				t.Fatalf("the curve has %v, where that many routes can carry %v", point, most)
			}
		}
	}
	if priced < 0.99*best {
		t.Errorf("pricing carries %.2f%% of what the best tables do", 100*priced/best)
	}
}

func TestRevisionIsExactWhateverTheRouterHad(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for range 300 {
		w, budget := newWorld(random, 6, 30), 1+random.IntN(20)
		current := NewProblem(w.newTable(), w.traffic).Choose(1 + random.IntN(20)).Routes
		for i := range w.traffic {
			w.traffic[i].Bytes = float64(random.IntN(2) * random.IntN(100))
		}
		w.check(t, new(Reviser).Revise(Revision{w.newTable(), w.traffic, random.Float64() * 20, current, budget}), budget)
	}
}

func TestEqualFlowsFillTheBudget(t *testing.T) {
	table := NewTable(netip.MustParsePrefix("11.0.0.0/8"), 0)
	var traffic []Flow
	for i := range 5000 {
		a := netip.AddrFrom4([4]byte{20, byte(i >> 7), byte(i << 1), 0})
		table.Add(netip.PrefixFrom(a, 24), FirstExit)
		traffic = append(traffic, Flow{a, 10})
	}
	s := NewProblem(table, traffic).Choose(1234)
	if len(s.Routes) != 1234 || s.Bytes != 12340 {
		t.Errorf("%d routes carry %v bytes", len(s.Routes), s.Bytes)
	}
}

func TestADefaultIsSplitAroundWhatIsReserved(t *testing.T) {
	table, locators := NewTable(netip.MustParsePrefix("11.0.0.0/8"), 0), netip.MustParsePrefix("11.0.0.0/8")
	table.Add(netip.MustParsePrefix("0.0.0.0/0"), FirstExit)
	var traffic []Flow
	for i := range 256 {
		traffic = append(traffic, Flow{netip.AddrFrom4([4]byte{byte(i), 1, 1, 1}), 1})
	}
	p := NewProblem(table, traffic)
	s := p.Choose(math.MaxInt)
	want := float64(256 - 3 - 32)
	if s.Bytes != want || p.Total() != want {
		t.Errorf("%v of %v bytes are carried, want %v", s.Bytes, p.Total(), want)
	}
	for _, r := range s.Routes {
		if r.Prefix.Overlaps(locators) || slices.ContainsFunc(Martians, r.Prefix.Overlaps) {
			t.Errorf("%v overlaps a reserved prefix", r)
		}
	}
}
