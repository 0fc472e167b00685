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
	var inside []netip.Prefix
	for q := range s.slots.Subnets(p) {
		inside = append(inside, q)
	}
	for _, q := range inside {
		s.Recheck(q)
	}
	if s.announced(p) == nil {
		s.shield(p)
	}
}

// shield gives p a hole if the aggregate around it is wrong for it. Being wrong
// already, the aggregate leaves the hole nothing to wait for. A native prefix may
// have no route of ours, so its hole is the next shorter prefix.
func (s *Schedule) shield(p netip.Prefix) {
	outer, aggregate, _ := s.cover(p)
	if aggregate == nil || aggregate.hop == optimizer.Box || suits(aggregate.hop, s.exitOf(p, isAnnounced)) {
		return
	}
	for p != outer && !s.truth.Allows(p) {
		p = netip.PrefixFrom(p.Addr(), p.Bits()-1).Masked()
	}
	if p != outer && s.hasRoom(p) {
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
		s.shield(p)
	default:
		exit := s.exitOf(p, isAnnounced)
		if exit != shadowed && exit != held.hop {
			s.announce(p, s.safeHop(p))
		}
	}
}
