package fib

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
)

// Move counts prefixes that would change from one exit to another.
type Move struct {
	From, To netip.Addr
	Prefixes int
	// Examples are the first few, in address order.
	Examples []netip.Prefix
}

// Preview returns the prefixes that Steer(s) would move, the largest move first. stuck
// has those that would stay on an exit that s drains, as moves without a To. Preview
// changes nothing.
func (t *Table) Preview(s Steering) (moves, stuck []Move) {
	const examples = 5
	type pair struct{ from, to netip.Addr }
	found := map[pair]*Move{}
	byGroup := make([]*Move, t.groups.Last()+1)
	seen := make([]bool, t.groups.Last()+1)
	moveOf := func(g *group, pin netip.Addr) *Move {
		offers, _ := t.offersOf(g)
		c := t.choose(&s, offers, pin)
		k := pair{t.address(g.exit), t.address(c.best.exit)}
		in := t.setInUse(g)
		if in != nil && k.from == k.to {
			// The best exit stays, but the prefixes may stop using another member of their
			// set.
			for _, e := range in.usable() {
				if e.address != k.to && (c.among == nil || !s.stateOf(e.address).usable()) {
					k.from = e.address
				}
			}
		}
		if k.from == k.to {
			k.to = (netip.Addr{})
			if !s.Drained[k.from] {
				return nil
			}
		}
		if found[k] == nil {
			found[k] = &Move{From: k.from, To: k.to}
		}
		return found[k]
	}
	for p, id := range t.learnt.all() {
		g := t.group(id)
		if !g.steerable() {
			continue
		}
		var m *Move
		if pin, ok := s.PrefixPins[p]; ok {
			m = moveOf(g, pin)
		} else {
			if !seen[id] {
				seen[id], byGroup[id] = true, moveOf(g, netip.Addr{})
			}
			m = byGroup[id]
		}
		if m == nil {
			continue
		}
		m.Prefixes++
		if len(m.Examples) < examples {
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

// Reach counts the prefixes that a pin of an origin applies to, and how many of them
// each exit has a route for.
type Reach struct {
	Prefixes int
	ByExit   map[netip.Addr]int
}

// Reach returns the Reach of each of the given origins, in one pass over the targets.
func (t *Table) Reach(origins ...uint32) map[uint32]*Reach {
	found := make(map[uint32]*Reach, len(origins))
	if len(origins) == 0 {
		return found
	}
	for _, asn := range origins {
		found[asn] = &Reach{ByExit: map[netip.Addr]int{}}
	}
	for g := range t.steerable() {
		offers, _ := t.offersOf(g)
		r := found[offers[0].origin]
		if r != nil {
			r.Prefixes += int(g.prefixes)
			for _, o := range offers {
				r.ByExit[t.address(o.exit)] += int(g.prefixes)
			}
		}
	}
	return found
}
