package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
)

// model is the input as a router with the full table would hold it. It knows
// nothing of locators, so the result can be checked against it.
type model struct {
	drained []netip.Addr
	entries []entry
	// exits is indexed by hop, and hops is its inverse.
	exits []netip.Addr
	hops  map[netip.Addr]hop
	// uses has each prefix's origin above its hop. Sorting them at the end is
	// faster on a large table than counting in a map.
	uses []uint64
}

func newModel(prefixes int, drained []netip.Addr) *model {
	return &model{
		drained: drained, entries: make([]entry, 0, prefixes), uses: make([]uint64, 0, prefixes),
		exits: make([]netip.Addr, firstExit), hops: map[netip.Addr]hop{},
	}
}

// add takes routes in address order.
func (m *model) add(route fib.Route) {
	if route.Native {
		m.entries = append(m.entries, newEntry(route.Prefix, ownRoute))
		return
	}
	open := slices.IndexFunc(route.Offers, func(o fib.Offer) bool { return !slices.Contains(m.drained, o.Exit) })
	best := route.Offers[max(open, 0)]
	h, known := m.hops[best.Exit]
	if !known {
		h, m.exits = hop(len(m.exits)), append(m.exits, best.Exit)
		m.hops[best.Exit] = h
	}
	m.entries = append(m.entries, newEntry(route.Prefix, h))
	if best.Origin != 0 {
		m.uses = append(m.uses, uint64(best.Origin)<<32|uint64(h))
	}
}

// originUse sums up an origin's prefixes.
type originUse struct {
	asn             uint32
	prefixes, exits int
	// most is how many use the exit that is used the most.
	most int
}

// origins returns the origins, the one with the most prefixes first.
func (m *model) origins() []originUse {
	slices.Sort(m.uses)
	var origins []originUse
	run := 0
	for i, use := range m.uses {
		if i == 0 || use>>32 != m.uses[i-1]>>32 {
			origins = append(origins, originUse{asn: uint32(use >> 32)})
		}
		o := &origins[len(origins)-1]
		if i == 0 || use != m.uses[i-1] {
			o.exits, run = o.exits+1, 0
		}
		run++
		o.prefixes, o.most = o.prefixes+1, max(o.most, run)
	}
	slices.SortFunc(origins, func(a, b originUse) int { return cmp.Or(b.prefixes-a.prefixes, cmp.Compare(a.asn, b.asn)) })
	return origins
}

// check goes the way of a packet for each prefix: the box's table gives a
// locator, and the core's route to that gives the exit. If the two tables also
// have the same prefixes, every address leaves as it does today.
func (p *Plan) check(want *model, r fib.Range, progress *Progress) {
	rest := want.entries
	for e := range p.table.All() {
		progress.step("checking every prefix", len(want.entries)-len(rest), len(want.entries))
		here := newEntry(e.Prefix, noRoute)
		for len(rest) > 0 && rest[0].before(here) {
			p.WrongExit, rest = p.WrongExit+1, rest[1:]
		}
		if len(rest) == 0 || here.before(rest[0]) {
			p.WrongExit++
			continue
		}
		if exit, routed := p.core[e.Locator]; exit != want.exits[rest[0].hop] || routed != e.Locator.IsValid() {
			p.WrongExit++
		}
		rest = rest[1:]
		switch {
		case !e.Locator.IsValid():
			p.Plain++
		case r.IsExit(e.Locator):
			p.ByExitLocator++
		default:
			p.ByOriginLocator++
		}
	}
	p.WrongExit += len(rest)
}
