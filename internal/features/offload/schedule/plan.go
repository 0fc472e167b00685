package schedule

import (
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

// Reserve returns the part of a budget to keep free, for holes that cannot wait
// and for new routes that must be in place before the old ones go.
func Reserve(budget int) int {
	if budget < 8 {
		return 0
	}
	return max(budget/50, 1)
}

// plan is what remains to be done to reach a table. Each step is checked against
// the truth when it is taken, so a plan that has become outdated does no harm.
type plan struct {
	// wanted are the routes to announce, each after those inside it, and pending
	// has their prefixes.
	wanted  []optimizer.Route
	pending *bart.Lite
	// obsolete are the routes to withdraw, each before those inside it.
	obsolete []netip.Prefix
	// last is the batch of the latest step. Blocked is set while no step can be
	// taken until more has been installed.
	last    Batch
	blocked bool
}

// Plan sets the table that Advance works toward.
func (s *Schedule) Plan(target []optimizer.Route) {
	s.plan = plan{pending: new(bart.Lite), last: s.plan.last}
	stays := make(map[netip.Prefix]bool, len(target))
	for _, r := range target {
		stays[r.Prefix] = true
		held := s.announced(r.Prefix)
		if held == nil || held.hop != r.Hop || held.added == unsent {
			s.plan.wanted = append(s.plan.wanted, r)
			s.plan.pending.Insert(r.Prefix)
		}
	}
	slices.SortFunc(s.plan.wanted, func(a, b optimizer.Route) int { return optimizer.CompareRoutes(b, a) })
	for _, r := range s.Routes() {
		if !stays[r.Prefix] {
			s.plan.obsolete = append(s.plan.obsolete, r.Prefix)
		}
	}
}

// Idle reports whether everything sent is installed, and the plan can go no further.
func (s *Schedule) Idle() bool {
	return len(s.changes) == 0 && s.complete == s.next-1 && (s.plan.blocked || len(s.plan.wanted)+len(s.plan.obsolete) == 0)
}

// UnderWay reports whether the plan is unfinished and still making progress.
func (s *Schedule) UnderWay() bool {
	return len(s.plan.wanted)+len(s.plan.obsolete) > 0 && (!s.plan.blocked || s.plan.last > s.complete)
}

// Advance takes up to limit steps of the plan that are safe now. It reports
// whether another call would take more.
func (s *Schedule) Advance(limit int) (more bool) {
	if s.plan.blocked || len(s.plan.wanted)+len(s.plan.obsolete) == 0 {
		return false
	}
	before := len(s.changes)
	left := s.withdrawObsolete(s.announceWanted(limit), false)
	if left == limit && s.plan.last <= s.complete && len(s.plan.wanted) > 0 && s.slots.Size() >= s.budget {
		// There is no room to make before breaking, so the box takes some traffic meanwhile.
		s.withdrawObsolete(min(max(Reserve(s.budget), 1), limit), true)
	}
	if len(s.changes) > before {
		s.plan.last = s.next
	}
	s.plan.blocked = left > 0
	return !s.plan.blocked
}

// announceWanted returns what it has left of the limit.
func (s *Schedule) announceWanted(limit int) int {
	// In this order, a route that contains any waiting one contains the latest.
	var waiting netip.Prefix
	s.plan.wanted = slices.DeleteFunc(s.plan.wanted, func(r optimizer.Route) bool {
		if limit == 0 || waiting.IsValid() && r.Prefix.Overlaps(waiting) || !s.hasRoom(r.Prefix) || s.awaitsInside(r.Prefix) {
			waiting = r.Prefix
			return false
		}
		limit--
		s.plan.pending.Delete(r.Prefix)
		if !s.truth.Allows(r.Prefix) {
			s.Recheck(r.Prefix)
			return true
		}
		if r.Hop != optimizer.Box {
			exit := s.exitOf(r.Prefix, s.present)
			if exit != shadowed {
				r.Hop = exit
			}
		}
		s.announce(r.Prefix, r.Hop)
		return true
	})
	return limit
}

// withdrawObsolete returns what it has left of the limit. Unless room is needed,
// a route stays until those that take over its traffic are installed.
func (s *Schedule) withdrawObsolete(limit int, needRoom bool) int {
	s.plan.obsolete = slices.DeleteFunc(s.plan.obsolete, func(p netip.Prefix) bool {
		held := s.announced(p)
		if held == nil {
			return true
		}
		if limit == 0 || !needRoom && s.plan.pending.OverlapsPrefix(p) {
			return false
		}
		outer, aggregate, settled := s.cover(p)
		if !settled || s.awaitsInside(p) {
			return false
		}
		if aggregate == nil || aggregate.hop == optimizer.Box || suits(aggregate.hop, s.exitOf(p, s.present)) {
			limit--
			s.withdraw(p, held)
			return true
		}
		if needRoom {
			limit--
			s.suspend(outer, aggregate)
		}
		return false
	})
	return limit
}

// suspend points an aggregate at the box so that its holes can go, and has it
// pointed back once the new holes are in place.
func (s *Schedule) suspend(p netip.Prefix, held *slot) {
	route := optimizer.Route{Prefix: p, Hop: held.hop}
	s.announce(p, optimizer.Box)
	at, planned := slices.BinarySearchFunc(s.plan.wanted, route, func(a, b optimizer.Route) int { return optimizer.CompareRoutes(b, a) })
	if !planned && !slices.Contains(s.plan.obsolete, p) {
		s.plan.wanted = slices.Insert(s.plan.wanted, at, route)
		s.plan.pending.Insert(p)
	}
}
