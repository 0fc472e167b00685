package speaker

import (
	"fmt"
	"slices"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// BGP does not say whether a route is a customer's or the Internet's: the
// neighbor's role does. A wrong role shows only in how many routes there are.
const (
	// fewCustomerRoutes are plausible beside a table of any size, unless the feeds
	// offer the same prefixes.
	fewCustomerRoutes = 100
	// manyCustomerRoutes are plausible only if they are tagged as customers'.
	manyCustomerRoutes = 10_000
	// minSuspectRoutes keeps one or two multihomed customers in a lab from being suspected.
	minSuspectRoutes = 3
)

// diagnose returns the likely mistakes in the configuration of a route server's
// neighbor, each with its remedy.
func (s *Speaker) diagnose(p *peer) (problems []string) {
	if s.self.Role != policy.RouteServer {
		return nil
	}
	for _, f := range s.families {
		count := f.internetRoutesTakenAsNative(p)
		if count > 0 {
			problems = append(problems, fmt.Sprintf(
				"%d %v routes from other networks count as our customers' and look like the Internet's; boxes do not translate them, and every core router is sent them. %s",
				count, f.id, s.roleRemedy(p)))
		}
	}
	problem := s.missingIPv6Address(p)
	if problem != "" {
		problems = append(problems, fmt.Sprintf("%s; on FRR, give the interface that has %s a global IPv6 address and clear the session", problem, p.Address))
	}
	return problems
}

// missingIPv6Address recognizes what FRR does when IPv6 is activated on an IPv4
// session whose source interface has no IPv6 address.
func (s *Speaker) missingIPv6Address(p *peer) (symptom string) {
	hasIPv6 := slices.ContainsFunc(s.families, func(f *Family) bool { return f.id == wire.IPv6 })
	if !hasIPv6 || !p.Address.Is4() || !p.Offered(wire.AllFamilies).Has(wire.IPv6) {
		return ""
	}
	if p.conn == nil {
		if p.refusedOpen { // FRR 10
			return "it refuses a session that offers IPv6, and gives no reason"
		}
		return ""
	}
	ch := p.conn.channels[wire.IPv6]
	if ch != nil && ch.source.Paths == 0 && p.conn.warned[policy.RejectNextHop] && p.rejected[wire.IPv6][policy.RejectNextHop] > 0 { // FRR 8
		return "none of its IPv6 routes has a usable next hop"
	}
	return ""
}

func (s *Speaker) roleRemedy(p *peer) string {
	switch {
	case p.Feed:
		return "Under `customers`, list only communities that no Internet route carries"
	case p.ASN != s.self.ASN:
		return "If it is an upstream or a peer, give it `role: feed`"
	}
	return "If it is a route reflector or a border, give it `role: [feed, core]`, and list the communities of your customers' routes under `customers`"
}

// internetRoutesTakenAsNative returns the number of a neighbor's customer routes
// if they are more likely the Internet's, and otherwise 0.
func (f *Family) internetRoutesTakenAsNative(p *peer) int {
	if !p.Core || p.conn == nil || p.conn.channels[f.id] == nil {
		return 0
	}
	source := p.conn.channels[f.id].source
	customers := source.CustomerPaths
	internet, known := f.internetTableSize()
	switch {
	case customers >= manyCustomerRoutes && !p.Feed:
		return customers
	case !known, customers < minSuspectRoutes, customers <= internet/2:
		return 0
	case customers >= fewCustomerRoutes, internet == 0, f.alsoFromFeeds(source) > internet/2:
		return customers
	}
	return 0
}

// internetTableSize returns the most Internet routes that one feed has sent. It
// is unknown while there are feeds and none has sent its whole table.
func (f *Family) internetTableSize() (size int, known bool) {
	feeds := 0
	for _, p := range f.s.peers {
		if !p.Feed {
			continue
		}
		feeds++
		if p.conn != nil && p.conn.channels[f.id] != nil && p.conn.channels[f.id].complete {
			source := p.conn.channels[f.id].source
			size, known = max(size, source.Paths-source.CustomerPaths), true
		}
	}
	// With ADD-PATH a feed sends more paths than there are prefixes.
	return min(size, f.table.Index().Len()), known || feeds == 0
}

// alsoFromFeeds counts the prefixes that are native by a source's path and that a
// feed offers as Internet routes. It walks the table, so it is for small ones.
func (f *Family) alsoFromFeeds(source *rib.Source) (count int) {
	for at := range f.table.Index().All() {
		var native, internet bool
		for path := range f.table.Paths(at) {
			native = native || path.From == source && path.Is(rib.Own)
			internet = internet || path.From.Audience == 0 && !path.Is(rib.Own)
		}
		if native && internet {
			count++
		}
	}
	return count
}
