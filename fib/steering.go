package fib

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
)

// Steering reorders the exits that a prefix offers. It never adds one, and a
// prefix whose every exit is down or drained still uses the best of them.
type Steering struct {
	// Down exits come last, and Drained ones next to last.
	Down, Drained map[netip.Addr]bool
	// Among the others a pinned exit comes first, a prefix's pin before its
	// origin's. The origin is that of the prefix's best offer.
	PrefixPins map[netip.Prefix]netip.Addr
	OriginPins map[uint32]netip.Addr
}

// choose returns the offer to use, and the exit that would be next.
func (s *Steering) choose(offers []Offer, pin netip.Addr) (best Offer, backup netip.Addr) {
	if len(offers) == 1 {
		return offers[0], backup
	}
	const worst = 16
	bestCost, backupCost := worst, worst
	originPin := s.OriginPins[offers[0].Origin]
	for _, o := range offers {
		cost := weigh(s.Down[o.Exit], 8) + weigh(s.Drained[o.Exit], 4) + weigh(o.Exit != pin, 2) + weigh(o.Exit != originPin, 1)
		if cost < bestCost {
			best, backup, bestCost, backupCost = o, best.Exit, cost, bestCost
		} else if cost < backupCost {
			backup, backupCost = o.Exit, cost
		}
	}
	return best, backup
}

func weigh(is bool, weight int) int {
	if is {
		return weight
	}
	return 0
}

// Steer replaces the steering, and keeps its maps. The work depends on the
// number of targets, not of prefixes.
func (t *Table) Steer(s Steering) {
	old := t.steering
	t.steering = s
	exitsChanged := !maps.Equal(old.Down, s.Down) || !maps.Equal(old.Drained, s.Drained)
	if exitsChanged && t.core != nil {
		t.core.exitsChanged = true
	}
	if exitsChanged || !maps.Equal(old.OriginPins, s.OriginPins) {
		for _, g := range t.groups {
			if g.steerable() {
				t.resteer(g)
			}
		}
	}
	for _, pins := range []map[netip.Prefix]netip.Addr{old.PrefixPins, s.PrefixPins} {
		for p := range pins {
			if g := t.groups[t.learnt.get(p)]; g.steerable() {
				t.Apply(Route{Prefix: p, Offers: g.offers})
			}
		}
	}
}

func (g *group) steerable() bool { return g != nil && g.kind == kindLearnt && g.prefixes > 0 }

func (t *Table) resteer(g *group) {
	best, backup := t.steering.choose(g.offers, g.pin)
	if best == g.best && backup == g.backup {
		return
	}
	if best != g.best {
		t.countPrefixes(best, g.prefixes)
		t.countPrefixes(g.best, -g.prefixes)
	}
	if best.Origin != g.best.Origin {
		t.delist(g)
		g.best = best
		t.enlist(g)
	}
	g.best, g.backup = best, backup
	t.noteTarget(g)
}

// Move counts prefixes that would change from one exit to another.
type Move struct {
	From, To netip.Addr
	Prefixes int
	// Examples are the first few, in address order.
	Examples []netip.Prefix
}

// Preview returns what Steer(s) would move, the largest move first, and what
// would stay on an exit that s drains, as moves without a To. It changes nothing.
func (t *Table) Preview(s Steering) (moves, stuck []Move) {
	const examples = 5
	type pair struct{ from, to netip.Addr }
	found := map[pair]*Move{}
	byGroup := make([]*Move, len(t.groups))
	seen := make([]bool, len(t.groups))
	judge := func(g *group, pin netip.Addr) *Move {
		best, _ := s.choose(g.offers, pin)
		k := pair{g.best.Exit, best.Exit}
		if k.from == k.to {
			if k.to = (netip.Addr{}); !s.Drained[k.from] {
				return nil
			}
		}
		if found[k] == nil {
			found[k] = &Move{From: k.from, To: k.to}
		}
		return found[k]
	}
	for p, id := range t.learnt.all() {
		g := t.groups[id]
		if !g.steerable() {
			continue
		}
		var m *Move
		if pin, ok := s.PrefixPins[p]; ok {
			m = judge(g, pin)
		} else {
			if !seen[id] {
				seen[id], byGroup[id] = true, judge(g, netip.Addr{})
			}
			m = byGroup[id]
		}
		if m == nil {
			continue
		}
		if m.Prefixes++; len(m.Examples) < examples {
			m.Examples = append(m.Examples, p)
		}
	}
	for _, m := range slices.SortedFunc(maps.Values(found), func(a, b *Move) int {
		return cmp.Or(b.Prefixes-a.Prefixes, a.From.Compare(b.From), a.To.Compare(b.To))
	}) {
		if m.To.IsValid() {
			moves = append(moves, *m)
		} else {
			stuck = append(stuck, *m)
		}
	}
	return moves, stuck
}

// Reach counts the prefixes that a pin of an origin applies to, and how many of
// them each exit offers.
type Reach struct {
	Prefixes int
	ByExit   map[netip.Addr]int
}

// Reach returns the reach of each of some origins, from one pass over the targets.
func (t *Table) Reach(origins ...uint32) map[uint32]*Reach {
	found := make(map[uint32]*Reach, len(origins))
	if len(origins) == 0 {
		return found
	}
	for _, asn := range origins {
		found[asn] = &Reach{ByExit: map[netip.Addr]int{}}
	}
	for _, g := range t.groups {
		if !g.steerable() {
			continue
		}
		if r := found[g.offers[0].Origin]; r != nil {
			r.Prefixes += g.prefixes
			for _, o := range g.offers {
				r.ByExit[o.Exit] += g.prefixes
			}
		}
	}
	return found
}
