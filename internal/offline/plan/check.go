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
	nearest bool
	entries []entry
	// exits has, for each hop, the best exit and then the tied exits that may be used
	// too. hops is its inverse.
	exits [][]netip.Addr
	hops  map[string]hop
	// uses has a value for each prefix: its origin in the upper half, and the hop of its
	// best exit in the lower. On a large table, sorting these is faster than counting in
	// a map.
	uses []uint64
	key  []byte
}

func newModel(prefixes int, drained []netip.Addr, nearest bool) *model {
	return &model{
		drained: drained, nearest: nearest, entries: make([]entry, 0, prefixes), uses: make([]uint64, 0, prefixes),
		exits: make([][]netip.Addr, firstExit), hops: map[string]hop{},
	}
}

// add takes routes in address order.
func (m *model) add(route fib.Route) {
	switch {
	case route.Native:
		m.entries = append(m.entries, newEntry(route.Prefix, ownRoute))
	case route.Discard:
		m.entries = append(m.entries, newEntry(route.Prefix, discard))
	case len(route.Offers) > 0:
		open := func(o fib.Offer) bool { return !slices.Contains(m.drained, o.Exit) }
		best := route.Offers[max(slices.IndexFunc(route.Offers, open), 0)]
		exits := append(make([]netip.Addr, 0, 4), best.Exit)
		if best.Origin != 0 {
			m.uses = append(m.uses, uint64(best.Origin)<<32|uint64(m.hopOf(exits)))
		}
		for _, o := range route.Offers {
			if m.nearest && o.Tie != 0 && o.Tie == best.Tie && o != best && open(o) {
				exits = append(exits, o.Exit)
			}
		}
		m.entries = append(m.entries, newEntry(route.Prefix, m.hopOf(exits)))
	}
}

func (m *model) hopOf(exits []netip.Addr) hop {
	m.key = m.key[:0]
	for _, exit := range exits {
		m.key, _ = exit.AppendBinary(m.key)
	}
	h, known := m.hops[string(m.key)]
	if !known {
		h, m.exits = hop(len(m.exits)), append(m.exits, slices.Clone(exits))
		m.hops[string(m.key)] = h
	}
	return h
}

// originUse sums up an origin's prefixes.
type originUse struct {
	asn             uint32
	prefixes, exits int
	// most counts the prefixes at the origin's most used exit.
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

// check follows a packet for each prefix: the box's table gives a locator, and the
// core's route to the locator gives the exit. If the plan and the model also have the
// same prefixes, every address leaves by the same exit as today.
func (p *Plan) check(want *model, progress *Progress) {
	rest, r := want.entries, p.table.Range()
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
		if !p.leadsTo(e, want.exits[rest[0].hop]) || e.Discard != (rest[0].hop == discard) {
			p.WrongExit++
		}
		rest = rest[1:]
		if r.Covers(e.Prefix) {
			p.InRange.add(e.Prefix)
			if r.IsLocator(e.Prefix) {
				p.Clashes.add(e.Prefix)
			}
		}
		switch {
		case e.Discard:
			p.Discarded++
		case !e.Locator.IsValid():
			p.Plain++
		case !r.IsExit(e.Locator):
			p.ByOriginLocator++
		case p.table.SetOf(e.Locator) != nil:
			p.BySetLocator++
		default:
			p.ByExitLocator++
		}
	}
	p.WrongExit += len(rest)
}

// leadsTo reports whether the core takes a prefix to just these exits, or to the
// best alone if max_routes left its set out.
func (p *Plan) leadsTo(e fib.Entry, exits []netip.Addr) bool {
	r, routed := p.core[e.Locator]
	switch {
	case !routed:
		return len(exits) == 0 && !e.Locator.IsValid()
	case r.Set != nil:
		return len(r.Set.Paths) == len(exits) && !slices.ContainsFunc(exits, func(a netip.Addr) bool { return !slices.Contains(r.Set.Paths, a) })
	}
	return len(exits) > 0 && r.Exit == exits[0] && (len(exits) == 1 || p.MaxRoutes > 0)
}
