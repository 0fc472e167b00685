package plan

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
)

// survey fills in the report. It walks the input, not the result, so that a
// prefix that the result lost or misplaced is found.
func (p *Plan) survey(source *Source, s Settings, progress *Progress) {
	p.describe(source, s)
	hops := map[netip.Addr]hop{{}: ownRoute}
	entries := make([]entry, 0, source.Dump.Len())
	origins := map[uint32]*originUse{}
	for route := range source.Dump.Routes() {
		progress.step("checking every prefix", len(entries), source.Dump.Len())
		want := bestOffer(route, s.Without)
		p.follow(route.Prefix, want.Exit, s.Range)
		if hops[want.Exit] == noRoute {
			hops[want.Exit] = firstExit + hop(len(hops))
		}
		entries = append(entries, newEntry(route.Prefix, hops[want.Exit]))
		if want.Origin != 0 {
			if origins[want.Origin] == nil {
				origins[want.Origin] = &originUse{asn: want.Origin}
			}
			origins[want.Origin].add(hops[want.Exit])
		}
		if s.Range.Covers(route.Prefix) {
			p.InRange.add(route.Prefix)
		}
		if s.Range.IsLocator(route.Prefix) {
			p.Clashes.add(route.Prefix)
		}
	}
	p.Prefixes = len(entries)
	// A prefix that the input does not have would capture addresses of another.
	p.WrongExit += max(0, p.table.Len()-p.Prefixes)
	p.RoutesAggregated = aggregatedSize(entries)
	if p.Prefixes > 0 {
		p.Saving = 1 - float64(p.CoreRoutes)/float64(p.Prefixes)
	}
	p.surveyExits(s.Range)
	p.surveyOrigins(origins, s.Range)
}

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
	p.CoreRoutes = len(p.core)
	for locator := range p.core {
		if s.Range.IsExit(locator) {
			p.ExitLocators++
		} else {
			p.OriginLocators++
		}
	}
}

// bestOffer returns what a router with the full table would use, and nothing
// for a route of our own.
func bestOffer(route fib.Route, drained []netip.Addr) fib.Offer {
	if route.Native {
		return fib.Offer{}
	}
	i := slices.IndexFunc(route.Offers, func(o fib.Offer) bool { return !slices.Contains(drained, o.Exit) })
	return route.Offers[max(i, 0)]
}

// follow goes the way of a packet: the box's table gives a locator, and the
// core's route to that locator gives the exit.
func (p *Plan) follow(prefix netip.Prefix, want netip.Addr, r fib.Range) {
	e, _ := p.table.Learnt(prefix)
	got, routed := p.core[e.Locator]
	if e.Prefix != prefix || got != want || routed != e.Locator.IsValid() {
		p.WrongExit++
	}
	switch {
	case !e.Locator.IsValid():
		p.Plain++
	case r.IsExit(e.Locator):
		p.ByExitLocator++
	default:
		p.ByOriginLocator++
	}
}

func (p *Plan) surveyExits(r fib.Range) {
	p.LargestExits = []Exit{}
	for _, e := range largestFirst(p.table.Exits()) {
		if r.Contains(e.Address) {
			p.Clashes.add(netip.PrefixFrom(e.Address, 32))
		}
		if e.Prefixes == 0 {
			continue
		}
		if p.Exits++; p.Exits <= listed {
			p.LargestExits = append(p.LargestExits, Exit{e.Address, e.Prefixes, e.Origins, e.Locator})
		}
	}
	p.RoutesExitsOnly = p.Exits
}

// originUse counts an origin's prefixes by exit.
type originUse struct {
	asn      uint32
	prefixes int
	// most is how many use the exit that is used the most.
	most   int
	shares []share
}

type share struct {
	hop      hop
	prefixes int
}

func (o *originUse) add(h hop) {
	i := slices.IndexFunc(o.shares, func(s share) bool { return s.hop == h })
	if i < 0 {
		i, o.shares = len(o.shares), append(o.shares, share{hop: h})
	}
	o.shares[i].prefixes++
	o.prefixes++
	o.most = max(o.most, o.shares[i].prefixes)
}

func (p *Plan) surveyOrigins(origins map[uint32]*originUse, r fib.Range) {
	p.Origins, p.RoutesWithOrigins, p.LargestOrigins, p.reach = len(origins), p.Exits, []Origin{}, []int{0}
	for _, o := range slices.SortedFunc(maps.Values(origins), func(a, b *originUse) int {
		return cmp.Or(b.prefixes-a.prefixes, cmp.Compare(a.asn, b.asn))
	}) {
		p.OriginOnlyWrongExit += o.prefixes - o.most
		locator, ok := r.Origin(o.asn)
		if ok {
			p.RoutesWithOrigins++
			p.reach = append(p.reach, p.reach[len(p.reach)-1]+o.most)
		}
		if len(p.LargestOrigins) < listed {
			largest := Origin{ASN: o.asn, Prefixes: o.prefixes, Exits: len(o.shares)}
			if p.core[locator].IsValid() {
				largest.Locator = &locator
			}
			p.LargestOrigins = append(p.LargestOrigins, largest)
		}
	}
}
