package plan

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

func (p *Plan) describe(source *Source, s Settings, r fib.Range) {
	p.Files, p.Peers = source.Files, []Peer{}
	p.Partial = slices.ContainsFunc(p.Files, func(f File) bool { return f.Error != "" })
	for _, peer := range source.Dump.Peers() {
		routes := peer.Routes[wire.FamilyOf(r.Prefix().Addr())]
		if routes > 0 {
			p.Peers = append(p.Peers, Peer{peer.Address, peer.ASN, routes})
		}
	}
	slices.SortFunc(p.Peers, func(a, b Peer) int { return cmp.Or(b.Routes-a.Routes, a.Address.Compare(b.Address)) })
	p.LocatorPrefix, p.Locators, p.MaxRoutes, p.Nearest = r.Prefix(), "origin", s.MaxRoutes, s.Nearest
	if s.ExitsOnly {
		p.Locators = "exit"
	}
	p.InRange, p.Clashes = noExamples(), noExamples()
}

// survey fills in the report's figures.
func (p *Plan) survey(want *model) {
	r, ties := p.table.Range(), p.table.Ties()
	p.Prefixes, p.CoreRoutes = len(want.entries), len(p.core)
	if p.Prefixes > 0 {
		p.Saving = 1 - float64(p.CoreRoutes)/float64(p.Prefixes)
	}
	p.TiedPrefixes, p.ExitSets = ties.Prefixes, ties.Sets
	if p.Nearest {
		p.TiedWithoutSet = ties.LeftOut
	}
	p.RoutesAggregated = aggregatedSize(want.entries)
	for locator, route := range p.core {
		switch {
		case route.Set != nil:
			p.SetLocators++
		case r.IsExit(locator):
			p.ExitLocators++
		default:
			p.OriginLocators++
		}
	}
	p.surveyExits(want, r)
	p.surveyOrigins(want.origins(), r)
}

func (p *Plan) surveyExits(want *model, r fib.Range) {
	best := map[netip.Addr]bool{}
	for _, exits := range want.exits[firstExit:] {
		best[exits[0]] = true
	}
	p.LargestExits = []Exit{}
	for _, e := range largestFirst(p.table.Exits()) {
		if r.Contains(e.Address) {
			p.Clashes.add(netip.PrefixFrom(e.Address, e.Address.BitLen()))
		}
		if !best[e.Address] {
			p.StandbyLocators++
			continue
		}
		p.Exits++
		if p.Exits <= listed {
			p.LargestExits = append(p.LargestExits, Exit{e.Address, e.Prefixes, e.Origins, e.Locator})
		}
	}
	p.RoutesExitsOnly = p.Exits + p.SetLocators
	if p.MaxRoutes > 0 {
		p.StandbyLocators = min(p.StandbyLocators, p.MaxRoutes-p.RoutesExitsOnly)
	}
}

func (p *Plan) surveyOrigins(origins []originUse, r fib.Range) {
	p.Origins, p.RoutesWithOrigins, p.LargestOrigins, p.reach = len(origins), p.RoutesExitsOnly, []Origin{}, []int{0}
	for _, o := range origins {
		p.OriginOnlyWrongExit += o.prefixes - o.most
		locator, ok := r.Origin(o.asn)
		if ok {
			p.RoutesWithOrigins++
			p.reach = append(p.reach, p.reach[len(p.reach)-1]+o.most)
		}
		if len(p.LargestOrigins) < listed {
			largest := Origin{ASN: o.asn, Prefixes: o.prefixes, Exits: o.exits}
			if p.core[locator] != nil {
				largest.Locator = &locator
			}
			p.LargestOrigins = append(p.LargestOrigins, largest)
		}
	}
}
