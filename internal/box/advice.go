package box

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
)

// Silent is how long a route server may be unheard before the others' advice
// counts without it; it is far shorter than a hold time.
const Silent = 3 * time.Second

// Advisers holds the latest advice of each route server.
type Advisers map[netip.Addr]link.Advice

// Merge returns one advice from all, the same on every box: a rule holds if
// any route server has it, and an exit is down if all say so. It also reports
// whether their operators' rules differ.
func (a Advisers) Merge(linkTo func(netip.Addr) (speaker.Link, bool), now time.Time) (merged link.Advice, disagree bool) {
	var heard, all []link.Advice
	for _, from := range slices.SortedFunc(maps.Keys(a), netip.Addr.Compare) {
		l, ok := linkTo(from)
		if !ok || !l.Up && !l.Stale {
			delete(a, from)
			continue
		}
		if all = append(all, a[from]); l.Up && now.Sub(l.Heard) < Silent {
			heard = append(heard, a[from])
		}
	}
	if len(heard) == 0 {
		heard = all
	}
	merged.Exits = map[netip.Addr]bool{}
	for i, advice := range heard {
		if i == 0 {
			merged.Down = slices.Clone(advice.Down)
		}
		for exit, up := range advice.Exits {
			merged.Exits[exit] = merged.Exits[exit] || up
		}
		merged.AddBits(advice.Bits)
		merged.Down = slices.DeleteFunc(merged.Down, func(e netip.Addr) bool { return !slices.Contains(advice.Down, e) })
		disagree = disagree || !slices.Equal(operatorRules(advice), operatorRules(heard[0]))
		for _, r := range advice.Rules {
			// The route server times its rules; only an end is kept here, for
			// when it has gone.
			if r.From = (time.Time{}); !r.Over(now) && (i == 0 || !slices.ContainsFunc(merged.Rules, r.Replaces)) {
				merged.Rules = append(merged.Rules, r)
			}
		}
	}
	slices.SortFunc(merged.Rules, steering.Compare)
	return merged, disagree
}

// operatorRules leaves out the times, which differ when two route servers are
// given the same command.
func operatorRules(a link.Advice) (rules []steering.Rule) {
	for _, r := range a.Rules {
		if r.Kind != steering.Balance {
			r.From, r.Until = time.Time{}, time.Time{}
			rules = append(rules, r)
		}
	}
	return rules
}
