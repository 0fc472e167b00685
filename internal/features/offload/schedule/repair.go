package schedule

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

// Repair corrects the routes at once, after the full table has changed for p.
func (s *Schedule) Repair(p netip.Prefix) {
	if !s.slots.OverlapsPrefix(p) {
		return
	}
	for q := range s.slots.Subnets(p) {
		s.Recheck(q)
	}
	outer, aggregate, _ := s.cover(p)
	if s.announced(p) != nil || aggregate == nil || aggregate.hop == optimizer.Box || suits(aggregate.hop, s.exitOf(p, isAnnounced)) {
		return
	}
	// The aggregate is wrong for p already, so the hole has nothing to wait for.
	if s.hasRoom(p) && s.truth.Allows(p) {
		s.announce(p, s.safeHop(p))
	} else {
		s.announce(outer, optimizer.Box)
	}
}

// Recheck corrects the one route at p, if there is one. A wrong route is pointed
// elsewhere and not withdrawn, which could expose a wrong aggregate. Only a route
// inside a prefix that has become native goes, so that the router's own applies.
func (s *Schedule) Recheck(p netip.Prefix) {
	held := s.announced(p)
	switch {
	case held == nil:
	case !s.truth.Allows(p):
		s.withdraw(p, held)
		outer, aggregate, _ := s.cover(p)
		if aggregate != nil && aggregate.hop != optimizer.Box {
			s.announce(outer, optimizer.Box)
		}
	default:
		exit := s.exitOf(p, isAnnounced)
		if exit != shadowed && exit != held.hop {
			s.announce(p, s.safeHop(p))
		}
	}
}
