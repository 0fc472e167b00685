// Package schedule decides in which order a router is sent its offload routes.
//
// A router installs the changes that it gets together in any order. So changes go
// out in numbered batches, the owner says when a batch has had time to be
// installed, and a change that depends on another waits for that. Whatever the
// router has installed of the batches under way, no address leads to a wrong exit
// and the table is within its budget. The only exception is an address whose own
// route has just changed, until the repair is installed.
//
// The package does no I/O and reads no clock.
package schedule

import (
	"math"
	"net/netip"

	"github.com/gaissmai/bart"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

// Truth is the full table as it stands now.
type Truth interface {
	// Exit returns the router's exit that every address of p leaves by, or Box if
	// there is no such exit.
	Exit(p netip.Prefix) optimizer.Hop
	// Allows reports whether the router may be sent a route for p.
	Allows(p netip.Prefix) bool
}

// Change announces or withdraws a route.
type Change struct {
	optimizer.Route
	Withdrawn bool
}

// Batch numbers the changes that are sent together, from 1.
type Batch uint64

// unsent is the batch of a route that the router may have from an earlier session.
const unsent Batch = math.MaxUint64

// slot is a prefix that takes room in the router, or may still do so.
type slot struct {
	hop       optimizer.Hop
	withdrawn bool
	// added is the batch that announced the prefix, and changed its latest one.
	added, changed Batch
}

// Schedule is one router's offload routes in one address family.
type Schedule struct {
	truth  Truth
	budget int
	slots  bart.Table[*slot]
	// leaving are the withdrawn prefixes that still have a slot.
	leaving map[netip.Prefix]*slot

	changes        []Change
	next, complete Batch

	plan plan
}

// New returns the schedule of a router that has no offload routes.
func New(truth Truth, budget int) *Schedule {
	return &Schedule{truth: truth, budget: budget, leaving: map[netip.Prefix]*slot{}, next: 1}
}

// Resume returns the schedule of a new session with a router that has kept any
// or none of some routes. Advance announces them again, holes first. The caller
// should Recheck each route, and wait for Resumed before it calls Plan.
func Resume(truth Truth, budget int, routes []optimizer.Route) *Schedule {
	s := New(truth, budget)
	for _, r := range routes {
		s.slots.Insert(r.Prefix, &slot{hop: r.Hop, added: unsent, changed: unsent})
	}
	s.Plan(routes)
	return s
}

// Resumed reports whether all routes of the earlier session have been dealt with.
func (s *Schedule) Resumed() bool {
	for _, r := range s.plan.wanted {
		if held, ok := s.slots.Get(r.Prefix); ok && held.added == unsent {
			return false
		}
	}
	return true
}

// SetBudget changes the limit for further routes. It withdraws none.
func (s *Schedule) SetBudget(budget int) { s.budget = budget }

// Len returns the number of routes that are announced.
func (s *Schedule) Len() int { return s.slots.Size() - len(s.leaving) }

// Routes returns the routes that are announced, in address order.
func (s *Schedule) Routes() []optimizer.Route {
	routes := make([]optimizer.Route, 0, s.Len())
	for p, held := range s.slots.AllSorted() {
		if !held.withdrawn {
			routes = append(routes, optimizer.Route{Prefix: p, Hop: held.hop})
		}
	}
	return routes
}

// Take returns the changes to send now, if any, and the number of their batch.
func (s *Schedule) Take() ([]Change, Batch) {
	changes := s.changes
	if len(changes) > 0 {
		s.changes = nil
		s.next++
	}
	return changes, s.next - 1
}

// Installed records that the router has installed a batch and all before it.
func (s *Schedule) Installed(b Batch) {
	s.complete, s.plan.blocked = max(s.complete, b), false
	for p, held := range s.leaving {
		if held.changed <= s.complete {
			s.slots.Delete(p)
			delete(s.leaving, p)
		}
	}
}

// announced returns the slot of a prefix that is announced, or nil.
func (s *Schedule) announced(p netip.Prefix) *slot {
	if held, ok := s.slots.Get(p); ok && !held.withdrawn {
		return held
	}
	return nil
}

// present reports whether the router is sure to have a route, with whatever hop.
func (s *Schedule) present(held *slot) bool { return !held.withdrawn && held.added <= s.complete }

func (s *Schedule) hasRoom(p netip.Prefix) bool {
	_, held := s.slots.Get(p)
	return held || s.slots.Size() < s.budget
}

func (s *Schedule) announce(p netip.Prefix, hop optimizer.Hop) {
	held := s.announced(p)
	switch {
	case held == nil:
		held = &slot{added: s.next}
		s.slots.Insert(p, held)
		delete(s.leaving, p)
	case held.added == unsent:
		held.added = s.next
	case held.hop == hop:
		return
	}
	held.hop, held.changed = hop, s.next
	s.changes = append(s.changes, Change{Route: optimizer.Route{Prefix: p, Hop: hop}})
}

func (s *Schedule) withdraw(p netip.Prefix, held *slot) {
	held.withdrawn, held.changed, s.leaving[p] = true, s.next, held
	s.changes = append(s.changes, Change{Route: optimizer.Route{Prefix: p}, Withdrawn: true})
}

// cover returns the longest announced route around p, or a nil slot. It is settled
// if the router is sure to fall back on just that for the addresses of p.
func (s *Schedule) cover(p netip.Prefix) (outer netip.Prefix, held *slot, settled bool) {
	settled = true
	for q, around := range s.slots.Supernets(p) {
		if q == p {
			continue
		}
		settled = settled && around.changed <= s.complete
		if !around.withdrawn {
			return q, around, settled
		}
	}
	return netip.Prefix{}, nil, settled
}
