package schedule

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

// shadowed stands for the exit of a prefix whose every address has a longer route,
// so that any hop is right for it.
const shadowed = ^optimizer.Hop(0)

func isAnnounced(held *slot) bool { return !held.withdrawn }

// exitOf returns the exit of the addresses that a route at p would decide: those
// under no longer route that counts. It returns Box if they have no one exit.
func (s *Schedule) exitOf(p netip.Prefix, counts func(*slot) bool) optimizer.Hop {
	var inside []netip.Prefix
	for q, held := range s.slots.Subnets(p) {
		nested := len(inside) > 0 && inside[len(inside)-1].Contains(q.Addr())
		if q != p && !nested && counts(held) {
			inside = append(inside, q)
		}
	}
	return s.exitAround(p, inside)
}

// exitAround is exitOf for the addresses of p outside some disjoint, sorted prefixes.
func (s *Schedule) exitAround(p netip.Prefix, inside []netip.Prefix) optimizer.Hop {
	switch {
	case len(inside) == 0:
		return s.truth.Exit(p)
	case inside[0] == p:
		return shadowed
	}
	lower, upper := halves(p)
	split, _ := slices.BinarySearchFunc(inside, upper.Addr(), func(q netip.Prefix, a netip.Addr) int { return q.Addr().Compare(a) })
	first := s.exitAround(lower, inside[:split])
	if first == optimizer.Box {
		return first
	}
	switch second := s.exitAround(upper, inside[split:]); {
	case first == shadowed:
		return second
	case second == shadowed || second == first:
		return first
	}
	return optimizer.Box
}

func halves(p netip.Prefix) (lower, upper netip.Prefix) {
	bytes := p.Addr().AsSlice()
	bytes[p.Bits()/8] |= 0x80 >> (p.Bits() % 8)
	middle, _ := netip.AddrFromSlice(bytes)
	return netip.PrefixFrom(p.Addr(), p.Bits()+1), netip.PrefixFrom(middle, p.Bits()+1)
}

// suits reports whether a route may lead to hop, given what exitOf said of it.
func suits(hop, exit optimizer.Hop) bool {
	return hop == optimizer.Box || exit == shadowed || exit == hop
}

// safeHop returns the best hop that a route at p can be given right now.
func (s *Schedule) safeHop(p netip.Prefix) optimizer.Hop {
	exit := s.exitOf(p, s.present)
	if exit != shadowed {
		return exit
	}
	return optimizer.Box
}

// awaitsInside reports whether a longer route than p has yet to be installed.
func (s *Schedule) awaitsInside(p netip.Prefix) bool {
	for q, held := range s.slots.Subnets(p) {
		if q != p && !held.withdrawn && !s.present(held) {
			return true
		}
	}
	return false
}
