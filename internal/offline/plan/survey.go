package plan

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
)

func (p *Plan) describe(source *Source, s Settings) {
	p.Files, p.Peers = source.Files, []Peer{}
	p.Partial = slices.ContainsFunc(p.Files, func(f File) bool { return f.Error != "" })
	for _, peer := range source.Dump.Peers() {
		if peer.Routes > 0 {
			p.Peers = append(p.Peers, Peer(peer))
		}
	}
	p.LocatorPrefix, p.Locators, p.MaxRoutes = s.Range.Prefix(), "origin", s.MaxRoutes
	if s.ExitsOnly {
		p.Locators = "exit"
	}
	p.InRange, p.Clashes = noExamples(), noExamples()
}

// survey fills in the report's figures.
func (p *Plan) survey(want *model, r fib.Range) {
	p.Prefixes, p.CoreRoutes = len(want.entries), len(p.core)
	if p.Prefixes > 0 {
		p.Saving = 1 - float64(p.CoreRoutes)/float64(p.Prefixes)
	}
	p.RoutesAggregated = aggregatedSize(want.entries)
	for _, e := range want.entries {
		if prefix := e.prefix(); r.Covers(prefix) {
			if p.InRange.add(prefix); r.IsLocator(prefix) {
				p.Clashes.add(prefix)
			}
		}
	}
	for locator := range p.core {
		if r.IsExit(locator) {
			p.ExitLocators++
		} else {
			p.OriginLocators++
		}
	}
	p.surveyExits(r)
	p.surveyOrigins(want.origins(), r)
}

func (p *Plan) surveyExits(r fib.Range) {
	p.LargestExits = []Exit{}
	for _, e := range largestFirst(p.table.Exits()) {
		if r.Contains(e.Address) {
			p.Clashes.add(netip.PrefixFrom(e.Address, 32))
		}
		if e.Prefixes == 0 {
			p.StandbyLocators++
			continue
		}
		if p.Exits++; p.Exits <= listed {
			p.LargestExits = append(p.LargestExits, Exit{e.Address, e.Prefixes, e.Origins, e.Locator})
		}
	}
	p.RoutesExitsOnly = p.Exits
	if p.MaxRoutes > 0 {
		p.StandbyLocators = min(p.StandbyLocators, p.MaxRoutes-p.Exits)
	}
}

func (p *Plan) surveyOrigins(origins []originUse, r fib.Range) {
	p.Origins, p.RoutesWithOrigins, p.LargestOrigins, p.reach = len(origins), p.Exits, []Origin{}, []int{0}
	for _, o := range origins {
		p.OriginOnlyWrongExit += o.prefixes - o.most
		locator, ok := r.Origin(o.asn)
		if ok {
			p.RoutesWithOrigins++
			p.reach = append(p.reach, p.reach[len(p.reach)-1]+o.most)
		}
		if len(p.LargestOrigins) < listed {
			largest := Origin{ASN: o.asn, Prefixes: o.prefixes, Exits: o.exits}
			if p.core[locator].IsValid() {
				largest.Locator = &locator
			}
			p.LargestOrigins = append(p.LargestOrigins, largest)
		}
	}
}
