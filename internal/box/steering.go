package box

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
)

// steeringStates holds the latest steering state of each route server.
type steeringStates map[netip.Addr]message.SteeringState

// merge returns one state from all, the same on every box: a rule holds if any
// route server has it, and an exit is down if all say so. It also reports whether
// their operators' rules differ. Route servers that are not alive count only while
// none is, and only for as long as their routes are in use.
func (a steeringStates) merge(peer func(netip.Addr) (p channel.Peer, hasStaleRoutes bool), now time.Time) (merged message.SteeringState, disagree bool) {
	var heard, all []message.SteeringState
	for _, from := range slices.SortedFunc(maps.Keys(a), netip.Addr.Compare) {
		p, stale := peer(from)
		if p.State == channel.Absent || !p.Connected() && !stale {
			delete(a, from)
			continue
		}
		all = append(all, a[from])
		if p.State == channel.Alive {
			heard = append(heard, a[from])
		}
	}
	if len(heard) == 0 {
		heard = all
	}
	merged.Exits = map[netip.Addr]bool{}
	for i, state := range heard {
		if i == 0 {
			merged.Down = slices.Clone(state.Down)
		}
		for exit, up := range state.Exits {
			merged.Exits[exit] = merged.Exits[exit] || up
		}
		merged.AddBits(state.Bits)
		merged.Down = slices.DeleteFunc(merged.Down, func(e netip.Addr) bool { return !slices.Contains(state.Down, e) })
		disagree = disagree || !slices.Equal(operatorRules(state), operatorRules(heard[0]))
		for _, r := range state.Rules {
			// The route server starts its rules. The end is kept, so that a rule still
			// expires after its route server has gone.
			r.From = time.Time{}
			if !r.Over(now) && (i == 0 || !slices.ContainsFunc(merged.Rules, r.Replaces)) {
				merged.Rules = append(merged.Rules, r)
			}
		}
	}
	slices.SortFunc(merged.Rules, steering.Compare)
	return merged, disagree
}

// operatorRules leaves out the times, which differ when two route servers are
// given the same command.
func operatorRules(a message.SteeringState) (rules []steering.Rule) {
	for _, r := range a.Rules {
		if r.Kind != steering.Balance {
			r.From, r.Until = time.Time{}, time.Time{}
			rules = append(rules, r)
		}
	}
	return rules
}
