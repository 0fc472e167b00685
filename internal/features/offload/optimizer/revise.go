package optimizer

import (
	"math"
	"net/netip"
)

// Revision asks for a router's next table, given the one that it has.
type Revision struct {
	Table   *Table
	Traffic []Flow
	// Sample is the bytes that one sample adds to Traffic on average. Differences
	// of that size are chance.
	Sample  float64
	Current []Route
	Budget  int
}

const (
	// marginSamples is how many samples a change must gain to be more than chance.
	marginSamples = 5
	// A gain is clear if it takes clearShare of all bytes off the box, or
	// clearRelief of the box's own. One of evidentShare cannot be chance.
	clearShare, clearRelief, evidentShare = 0.01, 0.1, 0.1
	// For some intervals a clear gain is taken even if it could be chance: while the
	// memory of traffic fills, and after a shift while the old traffic fades from it.
	fillingTime, fadingTime = 4, 12
	// quietRoutes is how many routes a table needs for each that may change
	// without a clear gain.
	quietRoutes = 105
)

// Reviser chooses one router's table in each interval. The zero value is ready.
type Reviser struct{ settling int }

// Revise returns the routes that the router should have next. Unless that is a
// clear gain, fewer than 1% of them differ from the current ones.
func (v *Reviser) Revise(r Revision) []Route {
	p := newProblem(r.Table, r.Traffic, r.Current)
	if len(r.Current) == 0 {
		v.settling = fillingTime
		return p.Choose(r.Budget).Routes
	}
	v.settling--
	now, margin := p.solution(p.current()), marginSamples*r.Sample
	if v.settling >= 0 {
		margin = 0
	}
	next := p.solution(p.byPrice(r.Budget, func(price float64) (fresh, kept float64) {
		// A current route is cheaper but never free, so idle ones make room. At the
		// lowest price it earns a little, so that it stays while there is room.
		return price, max(price/1.5-margin, price/64) - p.lowestPrice()/32
	}))
	gain, changes := next.Bytes-now.Bytes, Differences(r.Current, next.Routes)
	if gain > evidentShare*p.total {
		v.settling = fadingTime
	}
	if v.settling < 0 {
		gain -= margin * float64(changes)
	}
	quiet := len(r.Current) / quietRoutes
	if changes <= quiet || gain > min(clearShare*p.total, clearRelief*(p.total-now.Bytes)) {
		return next.Routes
	}
	// Holes that could not wait may have taken the table past its budget.
	if len(r.Current) > r.Budget {
		return p.solution(p.keepBest(r.Budget)).Routes
	}
	return p.trickle(r, now, quiet)
}

func (p *Problem) current() placement {
	current := placement{}
	for i, n := range p.nodes {
		if n.current != noHop {
			current[int32(i)] = n.current
		}
	}
	return current
}

// keepBest returns the most useful of the current routes.
func (p *Problem) keepBest(budget int) placement {
	return p.byPrice(budget, func(price float64) (fresh, kept float64) { return math.Inf(1), price - 2*p.lowestPrice() })
}

// trickle makes the best few changes: it adds routes if there is room, and
// otherwise gives up the idlest for busier ones.
func (p *Problem) trickle(r Revision, now Solution, changes int) []Route {
	// Some changes are left for routes that the new ones make redundant.
	budget, margin := min(r.Budget, len(r.Current)+max(changes*2/3, 1)), 0.0
	if budget == len(r.Current) {
		kept := p.keepBest(budget - changes/3)
		for i := range p.nodes {
			if _, ok := kept[int32(i)]; !ok {
				p.nodes[i].current = noHop
			}
		}
		margin = marginSamples * r.Sample * float64(changes/3)
	}
	next := p.solution(p.byPrice(budget, func(price float64) (fresh, kept float64) { return price, -p.lowestPrice() - price/1e4 }))
	if next.Bytes > now.Bytes+margin && Differences(r.Current, next.Routes) <= max(changes, 1) {
		return next.Routes
	}
	return r.Current
}

// Differences counts the prefixes that must be announced or withdrawn to turn one
// table into another.
func Differences(from, to []Route) (count int) {
	old := make(map[netip.Prefix]Hop, len(from))
	for _, r := range from {
		old[r.Prefix] = r.Hop
	}
	for _, r := range to {
		if hop, ok := old[r.Prefix]; !ok || hop != r.Hop {
			count++
		}
		delete(old, r.Prefix)
	}
	return count + len(old)
}
